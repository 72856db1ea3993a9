//! The Taylor series of each matched set with one case, with a bound on what is left out.

use super::stratum::Stratum;
use super::Strata;
use crate::interface::{
    factorial, Expansion, InformationExpansion, RankOneTerms, Removal, Summands, Totals,
    CHISQ_ORDER,
};
use crate::kernel::{add_outer, add_scaled, dot, norm, Matrix, Rows};
use crate::predictor::Linear;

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
    fn value(&self, row: usize, t: Option<&[f64]>) -> f64 {
        t.map_or_else(|| self.index.base()[row], |t| self.index.value(row, t))
    }

    fn solve(&self, set: usize, t: Option<&[f64]>, left_out: &[usize]) -> Stratum {
        let mut stratum = Stratum::default();
        stratum.solve(self.strata, set, left_out, |row| {
            let v = self.value(row, t);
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

    /// The derivatives of the members' log risks at `t`, by rows, and their mean under the model.
    fn gradients(&self, set: &Stratum, t: Option<&[f64]>) -> (Vec<f64>, Vec<f64>) {
        let (design, weight) = (self.index.rows(), set.expected.iter().sum::<f64>());
        let (mut rows, mut mean) = (Vec::new(), vec![0.0; design.width()]);
        for (&row, expected) in set.members.iter().zip(&set.expected) {
            let chain = if self.additive { (1.0 + self.value(row, t)).recip() } else { 1.0 };
            rows.extend(design.row(row).iter().map(|x| chain * x));
            add_scaled(&mut mean, chain * expected / weight, design.row(row));
        }
        (rows, mean)
    }

    /// The total risk and each person's risk are linear, so the deviance is a sum of logarithms.
    fn expand_additive(&self, set: &Stratum, case: usize, out: &mut Expansion) {
        let (order, radius, weight) = (out.order, out.radius, set.expected.iter().sum::<f64>());
        let (rows, total) = self.gradients(set, None);
        let rows = Rows::new(&rows, total.len());
        for (j, direction) in rows.iter().enumerate() {
            // A control has no term of its own, but its risk too must stay positive.
            let response = set.slopes[j] + set.expected[j];
            if response != 0.0 || greatest_reciprocal(norm(direction) * radius).is_infinite() {
                push_logarithm(&mut out.deviance, direction, -2.0 * response, order, radius);
            }
        }
        push_logarithm(&mut out.deviance, &total, 2.0 * weight, order, radius);

        // Chi-squared changes by q e / (1 + b) = q (e - e b + e b^2 - ...), where b is the relative
        // change in the case's risk, and e + b that in the total.
        let own = rows.row(case);
        let (q, excess) = (weight * weight / set.expected[case], combination(&total, -1.0, own));
        let cubic = q / 6.0;
        let bound = q * norm(&excess) * norm(own) * greatest_reciprocal(norm(own) * radius);
        out.chisq.push(&excess, [q, 0.0, -2.0 * cubic, 0.0], 0.0);
        out.chisq.push(&total, [0.0, -0.25 * q, cubic, 0.0], 0.0);
        out.chisq.push(&combination(&excess, -1.0, own), [0.0, 0.25 * q, cubic, 0.0], 0.0);
        out.chisq.push(own, [0.0; 4], bound);
    }
}

impl Summands for SetTerms<'_> {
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

    /// The bounds are derived under "The reduced information" in docs/mathematics.md.
    fn expand_information(&self, summand: usize, out: &mut InformationExpansion) {
        let set = self.solve(summand, None, &[]);
        let (weight, p) = (set.expected.iter().sum::<f64>(), self.index.rows().width());
        if !self.additive {
            let centred = set.centred(self.index.rows());
            let members = || Rows::new(&centred, p).iter().zip(&set.expected);
            let spread = 2.0 * members().map(|(row, _)| norm(row)).fold(0.0, f64::max);
            let trace: f64 = members().map(|(row, expected)| expected * dot(row, row)).sum();
            for (row, &expected) in members() {
                out.push(row, expected, row);
                out.push_bound(row, trace * (spread * out.radius).exp());
            }
            return;
        }
        // Each term is its value at 0 over (1 + a)(1 + b), for the relative changes in two risks.
        let (rows, mean) = self.gradients(&set, None);
        let members = Rows::new(&rows, p).iter().zip(set.expected.iter().copied());
        for (row, size) in members.chain([(&mean[..], -weight)]) {
            let reach = out.radius * norm(row).max(norm(&mean));
            let peak = (1.5 + reach) * greatest_reciprocal(reach).powi(2);
            out.push(row, -size, &combination(row, 1.0, &mean));
            for direction in [row, &mean] {
                out.push_bound(direction, size.abs() * dot(row, row) * peak);
            }
        }
    }

    fn add_information(
        &self,
        summand: usize,
        t: &[f64],
        removal: Removal,
        sign: f64,
        sum: &mut Matrix,
    ) {
        let set = self.solve(summand, Some(t), removal.rows);
        let (mut rows, mean) = self.gradients(&set, Some(t));
        for (row, expected) in rows.chunks_exact_mut(mean.len()).zip(&set.expected) {
            add_scaled(row, -1.0, &mean);
            add_outer(sum, sign * expected, row, row);
        }
    }
}
