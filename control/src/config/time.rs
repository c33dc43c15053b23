//! Lengths of time, in a config or on the command line.

use std::time::Duration;

use super::{
    file,
    source::{Fault, require},
    values::FromText,
};

/// Parses a time in a command's option, by the same rules as in a config.
pub fn parse_time(text: &str) -> Result<Duration, String> {
    Duration::from_text(text.trim()).ok_or_else(|| format!("give {}", Duration::EXPECTED))
}

impl FromText for Duration {
    const EXPECTED: &str = "a time of up to a year, with its unit, such as \"300s\" or \"50ms\"";

    fn from_text(text: &str) -> Option<Self> {
        // humantime panics on a sum near 2^64 s, hence the limit on digits. It also reads "5M" as
        // months, hence the lower case.
        let digits = text.bytes().filter(u8::is_ascii_digit).count();
        let text = Some(text.to_ascii_lowercase()).filter(|_| digits <= 11)?;
        humantime::parse_duration(&text).ok().filter(|time| time.as_secs() <= 366 * 86_400)
    }
}

pub(super) fn time(written: &Option<file::Time>, default_milliseconds: u64) -> Duration {
    written.as_ref().map_or(Duration::from_millis(default_milliseconds), |time| time.as_ref().0)
}

pub(super) fn age(written: &Option<file::Time>) -> Result<Option<Duration>, Fault> {
    let Some(written) = written else { return Ok(None) };
    require!(written.as_ref().0 >= Duration::from_secs(1), written, "an age is at least \"1s\"");
    Ok(Some(written.as_ref().0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_unit_takes_any_case_and_a_huge_number_is_refused() {
        let seconds = |text| parse_time(text).map(|time| time.as_secs()).ok();
        assert_eq!(["5M", "3S", "1h 30m"].map(seconds), [300, 3, 5400].map(Some));
        assert_eq!(["18446744073709551615s 1000ms", "2y", "5", ""].map(seconds), [None; 4]);
    }
}
