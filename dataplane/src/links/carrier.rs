//! Link-up damping: a failure counts at once, and a recovery only when it has lasted.

use std::time::{Duration, Instant};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Carrier {
    #[default]
    Down,
    /// This PE has taken the link down.
    Disabled,
    Damped {
        until: Instant,
    },
    Up,
}

impl Carrier {
    pub fn name(self) -> &'static str {
        match self {
            Self::Down => "down",
            Self::Disabled => "disabled",
            Self::Damped { .. } => "damped",
            Self::Up => "up",
        }
    }

    pub(super) fn next(self, has_link: bool, up_delay: Duration, now: Instant) -> Self {
        let until = match self {
            _ if !has_link => return Self::Down,
            Self::Down | Self::Disabled => now + up_delay,
            Self::Damped { until } => until,
            Self::Up => now,
        };
        if now < until { Self::Damped { until } } else { Self::Up }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_flap_starts_the_delay_again() {
        let follow = |delay, readings: &str| -> String {
            let (start, mut carrier) = (Instant::now(), Carrier::Down);
            let read = |(reading, second)| {
                let now = start + Duration::from_secs(second);
                carrier = carrier.next(reading == '#', Duration::from_secs(delay), now);
                if carrier == Carrier::Up { '#' } else { '.' }
            };
            readings.chars().zip(0..).map(read).collect()
        };
        assert_eq!(follow(2, "##.####.#"), ".....##..");
        assert_eq!(follow(0, "##.####.#"), "##.####.#");
    }
}
