//! The search for the highest rate that loses no frame (RFC 2544 §26.1).

use anyhow::Result;

use super::tally::Outcome;

/// The search ends when it knows the rate to within this share of the highest rate.
const RESOLUTION: f64 = 0.005;

/// Returns the highest rate without loss, in frames a second that were really sent. `trial` returns
/// `None` to end the search.
pub fn throughput(
    limit: Option<f64>,
    mut trial: impl FnMut(Option<f64>) -> Result<Option<Outcome>>,
) -> Result<Option<f64>> {
    let Some(first) = trial(limit)? else { return Ok(None) };
    let highest = first.sent_mpps * 1e6;
    if first.is_lossless() {
        return Ok(Some(highest));
    }
    let (mut passes, mut fails, mut best) = (0.0, highest, None);
    while fails - passes > highest * RESOLUTION {
        let rate = f64::midpoint(passes, fails);
        match trial(Some(rate))? {
            Some(outcome) if outcome.is_lossless() => {
                (passes, best) = (rate, Some(outcome.sent_mpps * 1e6));
            }
            Some(_) => fails = rate,
            None => break,
        }
    }
    Ok(best)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Through a device of this capacity, from a port that takes 10 Mpps.
    fn search(capacity: f64) -> Option<f64> {
        let trial = |rate: Option<f64>| {
            let rate = rate.unwrap_or(1e7);
            let lost = (rate - capacity).ceil() as u64;
            Ok(Some(Outcome { sent: 1, sent_mpps: rate / 1e6, lost, ..Outcome::default() }))
        };
        throughput(None, trial).unwrap()
    }

    #[test]
    fn the_search_ends_just_below_the_capacity() {
        for capacity in [2e5, 3.3e6, 9.99e6] {
            assert!((capacity - 5e4..=capacity).contains(&search(capacity).unwrap()));
        }
        assert_eq!(search(2e7), Some(1e7));
        assert_eq!(search(0.0), None);
    }
}
