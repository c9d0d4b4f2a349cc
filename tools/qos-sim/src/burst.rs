// SPDX-License-Identifier: GPL-2.0

//! How soon a job that starts beside a busy one has its share.

/// The time between two looks at the shares, in base latencies.
pub const STEP: u64 = 25;

/// The longest response that will do, in base latencies: 10 ms on a drive that reads in 80 µs.
pub const LONGEST: f64 = 125.0;

/// The part of its due at which a share has arrived.
pub const ARRIVED: f64 = 0.9;

/// What happened between two looks.
#[derive(Clone, Copy)]
pub struct Step {
    /// Its end, in base latencies since the job started.
    pub end: f64,
    /// The bytes of that job.
    pub own: f64,
    /// Those of all jobs.
    pub all: f64,
}

/// The end of the first step in which the job has its share, and from which on it has it in total.
pub fn response(steps: &[Step], due: f64) -> Option<f64> {
    let has_share = |steps: &[Step]| {
        let sum = |bytes: fn(&Step) -> f64| steps.iter().map(bytes).sum::<f64>();
        sum(|step| step.own) / sum(|step| step.all) >= ARRIVED * due
    };
    let arrives = |&first: &usize| has_share(&steps[first..=first]) && has_share(&steps[first..]);
    (0..steps.len()).find(arrives).map(|first| steps[first].end)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of_percentages(percentages: &[u8]) -> Option<f64> {
        let step = |(end, &own): (u8, &u8)| Step {
            end: end.into(),
            own: own.into(),
            all: 100.0,
        };
        response(&(1..).zip(percentages).map(step).collect::<Vec<_>>(), 0.8)
    }

    #[test]
    fn a_share_must_arrive_and_stay() {
        assert_eq!(of_percentages(&[0, 71, 73, 80]), Some(3.0));
        assert_eq!(of_percentages(&[100, 0, 0, 80, 80]), Some(4.0));
        assert_eq!(of_percentages(&[100, 50, 50, 50]), None);
    }
}
