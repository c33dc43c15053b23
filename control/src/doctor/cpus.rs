//! The workers' CPUs: that they exist, have their cores to themselves, and are near the NICs.

use super::{
    Finding,
    Verdict::{Fault, Ok, Warning},
    machine::{CPUS, Machine, NODES},
};

pub(super) fn examine(machine: &Machine, workers: &[usize], nics: &[&str]) -> Vec<Finding> {
    let online = machine.list(&format!("{CPUS}/online"));
    let missing = workers.iter().filter(|cpu| !online.contains(cpu));
    let mut findings: Vec<_> = missing.map(|&cpu| offline(machine, cpu)).collect();
    if !findings.is_empty() {
        return findings;
    }
    findings.push(if online.len() > workers.len() {
        Ok.of(
            "cpus",
            format!("the workers have CPU {}, of {} online", joined(workers), online.len()),
        )
    } else {
        Warning
            .of("cpus", "the workers leave no CPU to the control thread and the link watcher")
            .advise("Take one out of `workers`.")
    });
    // The remaining checks are about speed, and matter only with real NICs.
    if !nics.is_empty() {
        findings.extend(shared_core(machine, workers));
        findings.extend(governor(machine, workers));
        findings.extend((online.len() > workers.len()).then(|| isolation(machine, workers)));
        findings.extend(nics.iter().flat_map(|nic| distance(machine, workers, nic)));
    }
    findings
}

fn joined(cpus: &[usize]) -> String {
    cpus.iter().map(usize::to_string).collect::<Vec<_>>().join(",")
}

fn offline(machine: &Machine, cpu: usize) -> Finding {
    let switch = format!("{CPUS}/cpu{cpu}/online");
    if machine.has(&switch) {
        return Fault.of("cpus", format!("CPU {cpu} is offline")).run(format!("echo 1 > {switch}"));
    }
    let fault = Fault.of("cpus", format!("there is no CPU {cpu}"));
    fault.advise("Set `workers` to CPUs from this list:").run("lscpu -e")
}

fn shared_core(machine: &Machine, workers: &[usize]) -> Option<Finding> {
    let threads = workers.iter().find_map(|cpu| {
        let mut threads = machine.list(&format!("{CPUS}/cpu{cpu}/topology/thread_siblings_list"));
        threads.retain(|thread| workers.contains(thread));
        (threads.len() > 1).then_some(threads)
    })?;
    let warning = Warning.of("cpus", format!("CPU {} are threads of one core", joined(&threads)));
    Some(warning.advise("Set `workers` to one CPU of each CORE in this list:").run("lscpu -e"))
}

fn governor(machine: &Machine, workers: &[usize]) -> Option<Finding> {
    let file = |cpu: &usize| format!("{CPUS}/cpu{cpu}/cpufreq/scaling_governor");
    let mut slow = workers.to_vec();
    slow.retain(|cpu| !["", "performance"].contains(&machine.text(&file(cpu)).as_str()));
    let files: Vec<_> = slow.iter().map(file).collect();
    (!slow.is_empty()).then(|| {
        Warning
            .of("governor", format!("CPU {} may lower its clock", joined(&slow)))
            .run(format!("echo performance | tee {}", files.join(" ")))
    })
}

fn isolation(machine: &Machine, workers: &[usize]) -> Finding {
    let (isolated, list) = (machine.list(&format!("{CPUS}/isolated")), joined(workers));
    if workers.iter().all(|cpu| isolated.contains(cpu)) {
        return Ok.of("isolation", format!("the scheduler keeps other tasks off CPU {list}"));
    }
    let warning = Warning.of("isolation", format!("other tasks may run on CPU {list}"));
    if workers.contains(&0) {
        return warning.advise("Take CPU 0 out of `workers`: the kernel keeps it for itself.");
    }
    warning.boot_with(&format!("isolcpus={list} nohz_full={list} rcu_nocbs={list}"))
}

fn distance(machine: &Machine, workers: &[usize], nic: &str) -> Option<Finding> {
    let node = machine.node_of(nic)?;
    let file = format!("{NODES}/node{node}/cpulist");
    let near = Some(machine.list(&file)).filter(|near| !near.is_empty())?;
    let far: Vec<_> = workers.iter().copied().filter(|cpu| !near.contains(cpu)).collect();
    Some(if far.is_empty() {
        Ok.of("numa", format!("{nic} is on node {node}, with the workers"))
    } else {
        Warning
            .of("numa", format!("{nic} is on node {node}, and CPU {} is not", joined(&far)))
            .advise(format!("Choose `workers` from {}, or move the NIC.", machine.text(&file)))
    })
}
