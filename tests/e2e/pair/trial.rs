//! Running one scenario on a network of its own, and judging it.

use std::{
    env, fs,
    process::Command,
    sync::{PoisonError, RwLock},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use serde_json::json;
use sidestep_lab::{Fabric, Mode, Outcome, Pair, PairPlan, Program, Streams};

/// For the last steps of a recovery, which follow the change of roles.
const AFTERMATH: Duration = Duration::from_millis(600);

/// Every trial holds this while it runs, and one that must have the CPUs to itself holds it alone.
static CPUS: RwLock<()> = RwLock::new(());

pub struct Trial {
    pub plan: PairPlan,
    pub fabric: Fabric,
    name: String,
    is_alone: bool,
}

impl Trial {
    pub fn new(scenario: &str, mode: Mode) -> Self {
        let name = format!("{scenario}, {}", json!(mode).as_str().unwrap());
        Self { plan: PairPlan::new(mode), fabric: chosen_fabric(), name, is_alone: false }
    }

    /// For a test of one transport, whichever the others run on.
    pub fn on(self, fabric: impl Into<Fabric>) -> Self {
        Self { fabric: fabric.into(), ..self }
    }

    /// For a tight limit. Another network that starts on the same CPUs can delay a PE by 25 ms.
    pub fn alone(self) -> Self {
        Self { is_alone: true, ..self }
    }

    /// `scenario` injects its faults and repairs them. `limits` gives the longest outage of each
    /// stream, in ms, for the fault and for the recovery. Nothing may be left behind.
    pub fn run(
        self,
        limits: impl Fn(&Outcome) -> [u32; 2],
        scenario: impl FnOnce(&mut Pair, &mut Streams) -> Result<()>,
    ) -> Result<()> {
        let _alone = self.is_alone.then(|| CPUS.write().unwrap_or_else(PoisonError::into_inner));
        let _shared = (!self.is_alone).then(|| CPUS.read().unwrap_or_else(PoisonError::into_inner));
        let name = format!("{}, {}", self.name, self.fabric);
        let mut net =
            Pair::start_on(crate::binary(), self.plan, self.fabric).context(name.clone())?;
        let judge = || {
            let mut streams = Streams::start(&net)?;
            let played = scenario(&mut net, &mut streams)
                .and_then(|()| net.converge())
                .and_then(|()| streams.run_for(AFTERMATH));
            // The figures also help to explain a scenario that did not get to its end.
            let report = streams.finish()?;
            println!("{name}: {report}");
            played?;
            report.check_harmless()?;
            report.check_outages(limits)?;
            net.check_macs()
        };
        let verdict = judge();
        if verdict.is_err() || env::var_os("SIDESTEP_LOG").is_some() {
            println!("{}", net.log());
            for pe in 1..=3 {
                let drops = net.pe(pe).and_then(|pe| pe.ask("show drops"));
                println!("Dropped by pe{pe}:\n{}", drops.unwrap_or_else(|error| error.to_string()));
            }
        }
        verdict.context(name)
    }
}

/// What `scripts/test-pair --transport` asks for, and otherwise SRv6.
fn chosen_fabric() -> Fabric {
    env::var("SIDESTEP_TRANSPORT").map(|name| crate::transports::fabric(&name)).unwrap_or_default()
}

/// A deployed worker has a CPU of its own. Here it shares one with the threads that spread a
/// withdrawal, which would hold it up for 15 ms just as it has to pass a statement on.
pub fn lower_priority_of_routes(net: &Pair) -> Result<()> {
    let mut renice = Command::new("renice");
    renice.args(["--priority", "19", "--pid"]);
    for program in net.route_servers().into_iter().chain((1..=3).map(Program::Pe)) {
        for thread in fs::read_dir(format!("/proc/{}/task", net.daemon(program)?.id()))? {
            let thread = thread?;
            let name = fs::read_to_string(thread.path().join("comm"))?;
            if !matches!(program, Program::Pe(_)) || ["grpc", "keepalive"].contains(&name.trim()) {
                renice.arg(thread.file_name());
            }
        }
    }
    let output = renice.output().context("cannot run renice")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}
