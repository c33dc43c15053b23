//! Which thread runs where.

use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};

use crate::dpdk::Error;

/// Pins the calling thread to the CPUs that workers leave free, or to all if they leave none.
pub(super) fn leave_to_workers(workers: &[usize]) -> Result<Vec<usize>, Error> {
    let allowed = sched_getaffinity(Pid::from_raw(0))
        .map_err(|error| Error(format!("cannot list the CPUs: {error}")))?;
    let allowed: Vec<usize> =
        (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect();
    // An isolated CPU is not in our affinity mask, yet can be pinned to. So each is checked by
    // trying it.
    workers.iter().try_for_each(|&cpu| pin(&[cpu]))?;
    let free: Vec<usize> = allowed.iter().copied().filter(|cpu| !workers.contains(cpu)).collect();
    let cpus = if free.is_empty() { allowed } else { free };
    pin(&cpus).map(|()| cpus)
}

pub(super) fn pin(cpus: &[usize]) -> Result<(), Error> {
    let mut set = CpuSet::new();
    cpus.iter()
        .try_for_each(|&cpu| set.set(cpu))
        .and_then(|()| sched_setaffinity(Pid::from_raw(0), &set))
        .map_err(|_| Error(format!("cannot run on CPU {cpus:?}: set `workers` under [dpdk], or --cpu, to what `lscpu -e` lists")))
}
