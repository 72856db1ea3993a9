//! When to stop steps that hold their Jacobian fixed. See "The error budget" in
//! docs/mathematics.md.

/// Steps must shrink at least this fast for the last one to bound the error.
const CONTRACTION: f64 = 0.6;
/// The fraction of the tolerance that the last step may take.
const LAST_STEP: f64 = 0.15;

/// Where an iteration stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    Converged,
    Going,
    Failed,
}

/// The lengths of the steps so far.
#[derive(Debug, Clone, Copy)]
pub struct Contraction {
    pub last_step: f64,
    /// The greatest ratio of one step to the step before.
    pub rate: f64,
}

impl Contraction {
    /// After one step of this length, which is 0 or infinite if there is none to compare with.
    pub fn after(last_step: f64) -> Self {
        Self { last_step, rate: 0.0 }
    }

    /// Takes note of the next step. Returns whether the steps still shrink fast enough.
    #[inline]
    pub fn admits(&mut self, length: f64) -> bool {
        if self.last_step > 0.0 {
            self.rate = self.rate.max(length / self.last_step);
        }
        let shrinks = self.rate <= CONTRACTION && length.is_finite();
        if shrinks {
            self.last_step = length;
        }
        shrinks
    }

    /// Whether the last step has left an error within `tolerance` of the `distance` that was
    /// covered.
    #[inline]
    pub fn has_converged(self, tolerance: f64, distance: f64) -> bool {
        self.last_step <= LAST_STEP * tolerance * distance
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steps_that_are_taken_to_have_converged_are_within_the_tolerance() {
        let error_at = |rate: f64| {
            let (mut steps, mut error) = (Contraction::after(f64::INFINITY), 1.0);
            while steps.admits(error * (1.0 - rate)) {
                error *= rate;
                if steps.has_converged(1e-6, 1.0 - error) {
                    return Some(error);
                }
            }
            None
        };
        assert!(error_at(0.5).is_some());
        assert!((1..100).filter_map(|k| error_at(0.01 * f64::from(k))).all(|error| error <= 1e-6));
    }
}
