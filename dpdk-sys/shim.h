/* What bindgen cannot reach: DPDK's inline functions, macros and bit fields. */
#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_ethdev.h>
#include <rte_lcore.h>
#include <rte_mbuf.h>

/* Between two PEs only the flow label varies. Older releases cannot ask a NIC to hash it. */
#ifndef RTE_ETH_RSS_IPV6_FLOW_LABEL
#define RTE_ETH_RSS_IPV6_FLOW_LABEL 0
#endif
static const uint64_t SIDESTEP_RSS_FIELDS =
	RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP | RTE_ETH_RSS_IPV6_FLOW_LABEL | RTE_ETH_RSS_MPLS;
static const uint64_t SIDESTEP_RSS_ADDRESSES = RTE_ETH_RSS_IP;
static const uint64_t SIDESTEP_RSS_IPV6 = RTE_ETH_RSS_IPV6;
static const uint64_t SIDESTEP_RSS_PORTS = RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP;
static const uint64_t SIDESTEP_RSS_FLOW_LABEL = RTE_ETH_RSS_IPV6_FLOW_LABEL;
static const uint64_t SIDESTEP_RSS_MPLS = RTE_ETH_RSS_MPLS;

static const uint64_t SIDESTEP_FAST_FREE = RTE_ETH_TX_OFFLOAD_MBUF_FAST_FREE;

static const uint32_t SIDESTEP_PORT_NAME_ROOM = RTE_ETH_NAME_MAX_LEN;

/* The start of struct rte_mbuf, without the unions that each release nests differently. */
struct sidestep_mbuf {
	uint8_t *buf_addr;
	uint64_t unused_1;
	uint16_t data_off, refcnt, nb_segs, port;
	uint64_t ol_flags;
	uint32_t packet_type, pkt_len;
	uint16_t data_len, unused_2[6], buf_len;
	struct rte_mempool *pool;
};

struct sidestep_mbuf *sidestep_mbuf_alloc(struct rte_mempool *pool);
void sidestep_mbuf_free(struct sidestep_mbuf *mbuf);
uint16_t sidestep_rx_burst(uint16_t port, uint16_t queue, struct sidestep_mbuf **mbufs, uint16_t n);
uint16_t sidestep_tx_burst(uint16_t port, uint16_t queue, struct sidestep_mbuf **mbufs, uint16_t n);
bool sidestep_link_is_up(uint16_t port);
bool sidestep_has_link_interrupt(uint16_t port);
void sidestep_before_interrupt_thread_unmaps(void (*hook)(void));
void sidestep_after_memif_message(void (*hook)(int socket, const uint8_t *bytes, size_t length,
					       int passed_fd));
int sidestep_errno(void);
/* Sends DPDK's log to `write` instead of stderr and syslog. */
int sidestep_log_to(ssize_t (*write)(void *cookie, const char *text, size_t length));
