//! Network namespaces that live only as long as a file descriptor.

use std::{
    ffi::OsStr,
    fs::{self, File},
    io::Write,
    os::{fd::AsRawFd, unix::process::CommandExt},
    process::{self, Command, Stdio},
    sync::Arc,
    thread,
};

use anyhow::{Context, Result, anyhow, ensure};
use nix::{
    sched::{CloneFlags, setns, unshare},
    sys::{prctl, signal::Signal},
    unistd::{getegid, geteuid},
};

/// Enters a user namespace unless the process is root already. Call it before starting a thread.
pub fn become_root() -> Result<()> {
    let (user, group) = (geteuid(), getegid());
    if user.is_root() {
        return Ok(());
    }
    let enter = || -> Result<()> {
        unshare(CloneFlags::CLONE_NEWUSER)?;
        fs::write("/proc/self/setgroups", "deny")?;
        fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
        Ok(fs::write("/proc/self/gid_map", format!("0 {group} 1"))?)
    };
    enter().context("cannot make a user namespace: run as root, or allow unprivileged ones")
}

#[derive(Clone)]
pub struct Namespace(Arc<File>);

impl Namespace {
    /// Has its loopback up, and no IPv6 elsewhere, so that the kernel sends nothing unasked.
    pub fn new() -> Result<Self> {
        let this = on_a_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).context(
                "cannot make a network namespace: run as root, or under `unshare --map-root-user`",
            )?;
            Ok(Self(Arc::new(File::open("/proc/thread-self/ns/net")?)))
        })?;
        this.sysctl("ipv6/conf/default/disable_ipv6", "1")?;
        this.ip("link set lo up")?;
        Ok(this)
    }

    /// Sockets that `work` opens stay in the namespace.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_a_thread(|| {
            setns(&*self.0, CloneFlags::CLONE_NEWNET)?;
            work()
        })
    }

    /// Writes a file under /proc/sys/net.
    pub fn sysctl(&self, name: &str, value: &str) -> Result<()> {
        let path = format!("/proc/sys/net/{name}");
        self.enter(|| fs::write(&path, value).with_context(|| format!("cannot write {path}")))
    }

    /// What `ip` takes after `netns`.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", process::id(), self.0.as_raw_fd())
    }

    /// The program is killed when the thread that starts it ends, and does not get our Ctrl-C.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let (mut command, namespace) = (Command::new(program), self.0.clone());
        let path = std::env::var("PATH").unwrap_or_default();
        command.env("PATH", path + ":/usr/sbin:/sbin").stdin(Stdio::null()).process_group(0);
        #[allow(unsafe_code)]
        // SAFETY: the closure makes two system calls and allocates nothing.
        unsafe {
            command.pre_exec(move || {
                setns(&*namespace, CloneFlags::CLONE_NEWNET)?;
                Ok(prctl::set_pdeathsig(Signal::SIGKILL)?)
            });
        }
        command
    }

    /// Runs a command line of plain words, and returns what it printed.
    pub fn run(&self, line: &str) -> Result<String> {
        self.run_with_input(line, "")
    }

    /// Runs `ip` commands, one to a line.
    pub fn ip(&self, lines: &str) -> Result<()> {
        self.run_with_input("ip -batch -", &format!("{lines}\n"))
            .context(lines.to_owned())
            .map(drop)
    }

    fn run_with_input(&self, line: &str, input: &str) -> Result<String> {
        let mut words = line.split_whitespace();
        let program = words.next().unwrap_or_default();
        let mut command = self.command(program);
        command.args(words).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child =
            command.spawn().with_context(|| format!("cannot run `{program}`: is it installed?"))?;
        child.stdin.take().context("no pipe")?.write_all(input.as_bytes())?;
        let output = child.wait_with_output()?;
        let [out, error] =
            [output.stdout, output.stderr].map(|text| String::from_utf8_lossy(&text).into_owned());
        ensure!(output.status.success(), "`{line}` failed: {}", (error + &out).trim());
        Ok(out)
    }
}

/// A namespace belongs to a thread, so a passing one leaves the caller where it is.
fn on_a_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    thread::scope(|scope| scope.spawn(work).join()).map_err(|_| anyhow!("a thread panicked"))?
}
