//! The Taylor series of each matched set with one case, with a bound on what is left out.

use super::stratum::Stratum;
use super::Strata;
use crate::kernel::products::{add_scaled, norm, Rows};
use crate::model::predictor::Linear;
use crate::model::taylor::{factorial, Expansion, RankOneTerms, TaylorTerms, CHISQ_ORDER};
use crate::model::{Removal, Totals};

/// Matched sets whose risk is `exp(v)` or, if `additive`, `1 + v`, with `v` linear.
pub struct SetTerms<'a> {
    pub strata: &'a Strata<'a>,
    pub index: &'a Linear<'a>,
    pub additive: bool,
}

fn combination(a: &[f64], scale: f64, b: &[f64]) -> Vec<f64> {
    a.iter().zip(b).map(|(a, b)| a + scale * b).collect()
}

/// The coefficients of the powers 1 to `order`.
fn series(order: usize, coefficient: impl Fn(usize) -> f64) -> [f64; 4] {
    std::array::from_fn(|k| if k < order { coefficient(k + 1) } else { 0.0 })
}

/// `1 / (1 - reach)`, as long as `1 + s` stays well clear of 0 for `|s| <= reach`.
fn greatest_reciprocal(reach: f64) -> f64 {
    if reach < 0.5 {
        (1.0 - reach).recip()
    } else {
        f64::INFINITY
    }
}

/// `scale * ln(1 + s)`.
fn push_logarithm(
    rank_one: &mut RankOneTerms,
    direction: &[f64],
    scale: f64,
    order: usize,
    radius: f64,
) {
    let (length, power) = (norm(direction), order as i32);
    let peak = greatest_reciprocal(length * radius).powi(power + 1) / (order + 1) as f64;
    let terms = series(order, |k| scale * (-1.0_f64).powi(k as i32 + 1) / k as f64);
    rank_one.push(
        direction,
        terms,
        scale.abs().max(f64::MIN_POSITIVE) * peak * length.powi(power - 1),
    );
}

impl SetTerms<'_> {
    fn solve(&self, set: usize, t: Option<&[f64]>, left_out: &[usize]) -> Stratum {
        let mut stratum = Stratum::default();
        stratum.solve(self.strata, set, left_out, |row| {
            let v = t.map_or_else(|| self.index.base()[row], |t| self.index.value(row, t));
            if self.additive {
                v.ln_1p()
            } else {
                v
            }
        });
        stratum
    }

    /// The deviance is twice a cumulant generating function, less a linear term. Past the power m,
    /// the next cumulant is at most `c_m D^(m-1)` times the variance, where `D` is the spread of
    /// the set; `c_3 = 1` and `c_4 = 1.6`. Tilting can raise the variance by `exp(D |t|)`. The
    /// proofs are under "Matched sets" in docs/mathematics.md.
    fn expand_multiplicative(&self, set: &Stratum, case: usize, out: &mut Expansion) {
        let (order, weight) = (out.order, set.expected.iter().sum::<f64>());
        let centred = set.centred(self.index.rows());
        let rows = Rows::new(&centred, self.index.rows().width());
        let spread = 2.0 * rows.iter().map(norm).fold(0.0, f64::max);
        let constant = if order == 3 { 1.0 } else { 1.6 };
        let peak = constant * spread.powi(order as i32 - 1) * (spread * out.radius).exp()
            / factorial(order + 1);
        for (j, row) in rows.iter().enumerate() {
            // The fourth cumulant is E s^4 - 3 (E s^2)^2, and the square is made of rank-one terms
            // by 12 a^2 b^2 = (a + b)^4 + (a - b)^4 - 2 a^4 - 2 b^4.
            let (expected, probability) = (set.expected[j], set.expected[j] / weight);
            let fourth = expected * (2.0 - 4.0 * probability);
            let cumulants = [-set.slopes[j], expected, expected, fourth];
            out.deviance.push(
                row,
                series(order, |k| 2.0 * cumulants[k - 1] / factorial(k)),
                2.0 * expected * peak,
            );
            for k in (0..j).filter(|_| order == 4) {
                for sign in [1.0, -1.0] {
                    let term = -probability * set.expected[k] / factorial(4);
                    out.deviance.push(
                        &combination(row, sign, rows.row(k)),
                        [0.0, 0.0, 0.0, term],
                        0.0,
                    );
                }
            }
            if j != case {
                // Chi-squared is the sum of the controls' odds against the case.
                let contrast = combination(row, -1.0, rows.row(case));
                let (odds, length) = (weight * expected / set.expected[case], norm(&contrast));
                let peak = length.powi(CHISQ_ORDER as i32 - 1) * (length * out.radius).exp()
                    / factorial(CHISQ_ORDER + 1);
                out.chisq.push(
                    &contrast,
                    series(CHISQ_ORDER, |k| odds / factorial(k)),
                    odds * peak,
                );
            }
        }
    }

    /// The total risk and each person's risk are linear, so the deviance is a sum of logarithms.
    fn expand_additive(&self, set: &Stratum, case: usize, out: &mut Expansion) {
        let (order, radius, weight) = (out.order, out.radius, set.expected.iter().sum::<f64>());
        let relative = |row: usize| -> Vec<f64> {
            self.index.rows().row(row).iter().map(|x| x / (1.0 + self.index.base()[row])).collect()
        };
        let mut total = vec![0.0; self.index.rows().width()];
        for (j, &row) in set.members.iter().enumerate() {
            let direction = relative(row);
            add_scaled(&mut total, set.expected[j] / weight, &direction);
            // A control has no term of its own, but its risk too must stay positive.
            let response = set.slopes[j] + set.expected[j];
            if response != 0.0 || greatest_reciprocal(norm(&direction) * radius).is_infinite() {
                push_logarithm(&mut out.deviance, &direction, -2.0 * response, order, radius);
            }
        }
        push_logarithm(&mut out.deviance, &total, 2.0 * weight, order, radius);

        // Chi-squared changes by q e / (1 + b) = q (e - e b + e b^2 - ...), where b is the relative
        // change in the case's risk, and e + b that in the total.
        let own = relative(set.members[case]);
        let (q, excess) = (weight * weight / set.expected[case], combination(&total, -1.0, &own));
        let cubic = q / 6.0;
        let bound = q * norm(&excess) * norm(&own) * greatest_reciprocal(norm(&own) * radius);
        out.chisq.push(&excess, [q, 0.0, -2.0 * cubic, 0.0], 0.0);
        out.chisq.push(&total, [0.0, -0.25 * q, cubic, 0.0], 0.0);
        out.chisq.push(&combination(&excess, -1.0, &own), [0.0, 0.25 * q, cubic, 0.0], 0.0);
        out.chisq.push(&own, [0.0; 4], bound);
    }
}

impl TaylorTerms for SetTerms<'_> {
    fn count(&self) -> usize {
        self.strata.groups.count()
    }

    fn holding(&self, row: usize) -> usize {
        self.strata.labels[row]
    }

    fn expand(&self, summand: usize, expansion: &mut Expansion) {
        let set = self.solve(summand, None, &[]);
        match set.members.iter().position(|&row| self.strata.case[row]) {
            Some(case) if self.additive => self.expand_additive(&set, case, expansion),
            Some(case) => self.expand_multiplicative(&set, case, expansion),
            None => {}
        }
    }

    fn evaluate(
        &self,
        summand: usize,
        t: &[f64],
        removal: Removal,
        sign: f64,
        score: &mut [f64],
    ) -> Totals {
        let set = self.solve(summand, Some(t), removal.rows);
        for (&row, slope) in set.members.iter().zip(&set.slopes) {
            let chain = if self.additive { (1.0 + self.index.value(row, t)).recip() } else { 1.0 };
            add_scaled(score, sign * slope * chain, self.index.rows().row(row));
        }
        set.totals
    }
}
