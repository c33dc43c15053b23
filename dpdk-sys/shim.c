#define _GNU_SOURCE
#include "shim.h"

#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <rte_errno.h>
#include <rte_interrupts.h>
#include <rte_log.h>

#define SAME_PLACE(field) \
	_Static_assert(offsetof(struct sidestep_mbuf, field) == offsetof(struct rte_mbuf, field), #field)
SAME_PLACE(buf_addr);
SAME_PLACE(data_off);
SAME_PLACE(nb_segs);
SAME_PLACE(pkt_len);
SAME_PLACE(data_len);
SAME_PLACE(buf_len);
SAME_PLACE(pool);

struct sidestep_mbuf *sidestep_mbuf_alloc(struct rte_mempool *pool)
{
	return (struct sidestep_mbuf *)rte_pktmbuf_alloc(pool);
}

void sidestep_mbuf_free(struct sidestep_mbuf *mbuf)
{
	rte_pktmbuf_free((struct rte_mbuf *)mbuf);
}

uint16_t sidestep_rx_burst(uint16_t port, uint16_t queue, struct sidestep_mbuf **mbufs, uint16_t n)
{
	return rte_eth_rx_burst(port, queue, (struct rte_mbuf **)mbufs, n);
}

uint16_t sidestep_tx_burst(uint16_t port, uint16_t queue, struct sidestep_mbuf **mbufs, uint16_t n)
{
	return rte_eth_tx_burst(port, queue, (struct rte_mbuf **)mbufs, n);
}

bool sidestep_link_is_up(uint16_t port)
{
	struct rte_eth_link link;
	return rte_eth_link_get_nowait(port, &link) == 0 && link.link_status == RTE_ETH_LINK_UP;
}

bool sidestep_has_link_interrupt(uint16_t port)
{
	struct rte_eth_dev_info info;
	/* With it, a poll reads only what the driver has noted. i40e looks every 50 ms, and em never
	 * hears the interrupt of a NIC that vfio has given MSI-X. */
	return rte_eth_dev_info_get(port, &info) == 0 && *info.dev_flags & RTE_ETH_DEV_INTR_LSC &&
	       strcmp(info.driver_name, "net_i40e") != 0 &&
	       strcmp(info.driver_name, "net_e1000_em") != 0;
}

int sidestep_errno(void)
{
	return rte_errno;
}

int sidestep_log_to(ssize_t (*write)(void *cookie, const char *text, size_t length))
{
	FILE *stream = fopencookie(NULL, "w", (cookie_io_functions_t){.write = write});
	return stream ? rte_openlog_stream(stream) : -1;
}

static void (*_Atomic before_unmap)(void);

void sidestep_before_interrupt_thread_unmaps(void (*hook)(void))
{
	before_unmap = hook;
}

/* Takes the place of libc's. dataplane/src/dpdk/memif/unmap.rs says why. */
int munmap(void *start, size_t length)
{
	void (*hook)(void) = before_unmap;
	if (hook && rte_thread_is_intr())
		hook();
	return syscall(SYS_munmap, start, length);
}

static void (*_Atomic after_message)(int, const uint8_t *, size_t, int);

void sidestep_after_memif_message(void (*hook)(int, const uint8_t *, size_t, int))
{
	after_message = hook;
}

static int passed_fd(struct msghdr *message)
{
	int fd = -1;
	for (struct cmsghdr *part = CMSG_FIRSTHDR(message); part; part = CMSG_NXTHDR(message, part))
		if (part->cmsg_level == SOL_SOCKET && part->cmsg_type == SCM_RIGHTS)
			memcpy(&fd, CMSG_DATA(part), sizeof(fd));
	return fd;
}

/* Takes the place of libc's. dataplane/src/dpdk/memif/handshake.rs says why. */
ssize_t recvmsg(int socket, struct msghdr *message, int flags)
{
	const size_t memif_length = 128;
	ssize_t length = syscall(SYS_recvmsg, socket, message, flags);
	void (*hook)(int, const uint8_t *, size_t, int) = after_message;
	if (hook && rte_thread_is_intr() && message->msg_iovlen == 1 &&
	    message->msg_iov->iov_len == memif_length) {
		/* The driver ends the connection at a message of any other length. */
		bool is_whole = length == (ssize_t)memif_length;
		int saved_errno = errno;
		hook(socket, message->msg_iov->iov_base, is_whole ? memif_length : 0,
		     is_whole ? passed_fd(message) : -1);
		errno = saved_errno;
	}
	return length;
}
