//! The exact conditional likelihood of a stratum with several cases.
//!
//! Given the number of cases c, the m people are independent Bernoulli trials with odds
//! `exp(eta + shift)`, conditioned on c successes. The shift cancels, so it is chosen to make c the
//! expected count. The recursion of Gail, Lubin and Rubinstein (1981) then runs on probabilities,
//! which cannot overflow, and the one that divides is at least 1 / (m + 1).
//!
//! Cost: O(m c) for the likelihood and slopes, and O(m c p + m p^2) for the information.

use rand::Rng;
use rand_pcg::Pcg64;

use crate::kernel::{add_outer, add_scaled, dot, Matrix, Rows};

/// Independent trials and the table that conditions them.
pub struct ConditionalBernoulli {
    /// Each person's probability of being a control, and of being a case.
    probabilities: Vec<[f64; 2]>,
    log_odds: Vec<f64>,
    cases: usize,
    /// Row i, column k: the probability that people i and later have exactly k cases.
    later: Vec<f64>,
}

fn probabilities_of(log_odds: f64) -> [f64; 2] {
    let odds = (-log_odds.abs()).exp();
    let (likely, unlikely) = (1.0 / (1.0 + odds), odds / (1.0 + odds));
    if log_odds < 0.0 {
        [likely, unlikely]
    } else {
        [unlikely, likely]
    }
}

/// The shift that makes `cases` the expected number of success, near enough, by bisection.
fn balancing_shift(eta: &[f64], cases: usize) -> f64 {
    let even = (cases as f64 / (eta.len() - cases) as f64).ln();
    let mut low = even - eta.iter().copied().fold(f64::MIN, f64::max);
    let mut high = even - eta.iter().copied().fold(f64::MAX, f64::min);
    for _ in 0..100 {
        let shift = 0.5 * (low + high);
        let excess =
            eta.iter().map(|eta| probabilities_of(eta + shift)[1]).sum::<f64>() - cases as f64;
        if excess.abs() < 0.5 {
            break;
        }
        *(if excess > 0.0 { &mut high } else { &mut low }) = shift;
    }
    0.5 * (low + high)
}

/// The log odds of trials whose expected count is `cases`, and their chances of failure and
/// success.
pub fn balanced_trials(eta: &[f64], cases: usize) -> (Vec<f64>, Vec<[f64; 2]>) {
    let shift = balancing_shift(eta, cases);
    eta.iter().map(|eta| (eta + shift, probabilities_of(eta + shift))).unzip()
}

/// Adds one trial to a distribution of counts, whose entries are `width` numbers each.
fn add_trial(counts: &mut [f64], width: usize, [failure, success]: [f64; 2]) {
    for k in (width..counts.len()).rev() {
        counts[k] = failure * counts[k] + success * counts[k - width];
    }
    counts[..width].iter_mut().for_each(|count| *count *= failure);
}

impl ConditionalBernoulli {
    /// Needs finite predictors, and `0 < cases < eta.len()`.
    pub fn new(eta: &[f64], cases: usize) -> Self {
        let (log_odds, probabilities) = balanced_trials(eta, cases);
        let width = cases + 1;
        let mut later = vec![0.0; (eta.len() + 1) * width];
        later[eta.len() * width] = 1.0;
        for (person, [failure, success]) in probabilities.iter().enumerate().rev() {
            let (row, next) = later[person * width..].split_at_mut(width);
            add_scaled(row, *failure, next);
            add_scaled(&mut row[1..], *success, next);
        }
        Self { probabilities, log_odds, cases, later }
    }

    fn later(&self, person: usize) -> &[f64] {
        Rows::new(&self.later, self.cases + 1).row(person)
    }

    /// Minus twice the log of the probability that exactly these people are the cases.
    pub fn deviance(&self, is_case: impl Iterator<Item = bool>) -> f64 {
        let surprise = |(case, &x): (bool, &f64)| {
            (if case { -x } else { x }).max(0.0) + (-x.abs()).exp().ln_1p()
        };
        2.0 * (is_case.zip(&self.log_odds).map(surprise).sum::<f64>()
            + self.later(0)[self.cases].ln())
    }

    /// Visits each person with the distribution of success before them, and with the weights that
    /// turn it into the conditional probability that the person is a case.
    fn sweep(&self, mut visit: impl FnMut(usize, &[f64], &[f64])) {
        let (mut earlier, mut completion) = (vec![0.0; self.cases], vec![0.0; self.cases]);
        earlier[0] = 1.0;
        for (person, &probabilities) in self.probabilities.iter().enumerate() {
            let scale = probabilities[1] / self.later(0)[self.cases];
            let rest = self.later(person + 1)[..self.cases].iter().rev();
            completion.iter_mut().zip(rest).for_each(|(weight, rest)| *weight = scale * rest);
            visit(person, &earlier, &completion);
            add_trial(&mut earlier, 1, probabilities);
        }
    }

    /// Each person's conditional probability of being a case.
    pub fn inclusion(&self, probabilities: &mut Vec<f64>) {
        self.sweep(|_, earlier, completion| probabilities.push(dot(earlier, completion)));
    }

    /// The conditional covariance of the sum of the cases' `rows`, given
    /// [`ConditionalBernoulli::inclusion`].
    pub fn covariance(&self, rows: Rows, inclusion: &[f64]) -> Matrix {
        let p = rows.width();
        // Entry k: the sum of the earlier success' rows, on the event of k earlier success.
        let mut sums = vec![0.0; self.cases * p];
        let mut pairs = Matrix::zeros(p, p);
        self.sweep(|person, earlier, completion| {
            let (row, partners) = (rows.row(person), Rows::new(&sums, p).combine(completion));
            add_outer(&mut pairs, 1.0, row, partners.as_slice());
            add_trial(&mut sums, p, self.probabilities[person]);
            for (sum, probability) in sums[p..].chunks_exact_mut(p).zip(earlier) {
                add_scaled(sum, self.probabilities[person][1] * probability, row);
            }
        });
        let mean = rows.combine(inclusion);
        rows.gram(|person| inclusion[person]) + pairs.transpose() + pairs - &mean * mean.transpose()
    }

    /// Draws who the cases are.
    pub fn draw(&self, rng: &mut Pcg64) -> Vec<bool> {
        let mut needed = self.cases;
        let decide = |person: usize| {
            let case = needed > 0
                && rng.gen::<f64>() * self.later(person)[needed]
                    < self.probabilities[person][1] * self.later(person + 1)[needed - 1];
            needed -= usize::from(case);
            case
        };
        (0..self.probabilities.len()).map(decide).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernel::Vector;

    #[test]
    fn the_recursion_equals_a_listing_of_every_subset() {
        let eta = [0.3, -1.2, 2.0, 0.0, 0.7, -0.4, 1.1];
        let values: Vec<f64> = (0..14).map(|k| f64::from(k * k).sin()).collect();
        let rows = Rows::new(&values, 2);
        for cases in 1..7 {
            let (mut total, mut first, mut second) = (0.0, Vector::zeros(2), Matrix::zeros(2, 2));
            for subset in (0_u32..128).filter(|subset| subset.count_ones() as usize == cases) {
                let chosen: Vec<f64> = (0..7).map(|k| f64::from(subset >> k & 1)).collect();
                let risk = dot(&chosen, &eta).exp();
                let sum = rows.combine(&chosen);
                total += risk;
                second += &sum * sum.transpose() * risk;
                first += sum * risk;
            }
            let conditional = ConditionalBernoulli::new(&eta, cases);
            let mut inclusion = Vec::new();
            conditional.inclusion(&mut inclusion);
            let (mean, observed) = (first / total, eta[..cases].iter().sum::<f64>());
            let deviance = conditional.deviance((0..7).map(|person| person < cases));
            assert!((deviance + 2.0 * (observed - total.ln())).abs() < 1e-12);
            assert!((rows.combine(&inclusion) - &mean).amax() < 1e-13);
            let covariance = second / total - &mean * mean.transpose();
            assert!((conditional.covariance(rows, &inclusion) - covariance).amax() < 1e-12);
        }
    }

    #[test]
    fn a_thousand_people_with_huge_risks_do_not_overflow() {
        let eta: Vec<f64> = (0..1000).map(|k| 5000.0 + 800.0 * f64::from(k).sin()).collect();
        let mut inclusion = Vec::new();
        ConditionalBernoulli::new(&eta, 200).inclusion(&mut inclusion);
        assert!((inclusion.iter().sum::<f64>() - 200.0).abs() < 1e-9);
    }
}
