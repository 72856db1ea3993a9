//! One stratum at one value of the predictor, with some of its people perhaps left out.

use super::recursion::ConditionalBernoulli;
use super::{Strata, Ties};
use crate::interface::Totals;
use crate::kernel::{add_outer, add_scaled, Matrix, Rows, Vector};

/// The people of a stratum and what the model expects of them. Its storage is reused.
#[derive(Default)]
pub struct Stratum {
    /// The rows in the stratum; none if it adds nothing to the likelihood.
    pub members: Vec<usize>,
    /// Each member's expected number of cases, times their weight.
    pub expected: Vec<f64>,
    /// Each member's `dl / d eta`.
    pub slopes: Vec<f64>,
    pub totals: Totals,
    cases: usize,
    case_weight: f64,
    log_risks: Vec<f64>,
    risks: Vec<f64>,
    /// The total risk of the controls, and of the cases.
    risk_sums: [f64; 2],
    conditional: Option<ConditionalBernoulli>,
}

impl Stratum {
    /// Evaluates a stratum without the sorted rows `left_out`.
    pub fn solve(
        &mut self,
        strata: &Strata,
        stratum: usize,
        left_out: &[usize],
        eta: impl Fn(usize) -> f64,
    ) {
        let rows = strata.groups.rows(&stratum).iter().copied();
        self.members.clear();
        self.members.extend(
            rows.filter(|row| strata.weight(*row) > 0.0 && left_out.binary_search(row).is_err()),
        );
        self.cases = self.members.iter().filter(|&&row| strata.case[row]).count();
        if !strata.ties.informs(self.cases, self.members.len()) {
            self.members.clear();
        }
        self.totals = Totals::default();
        self.conditional = None;
        self.expected.clear();
        self.slopes.clear();
        self.log_risks.clear();
        self.log_risks.extend(self.members.iter().map(|&row| eta(row)));
        if self.members.is_empty() {
            return;
        }
        if !self.log_risks.iter().all(|x| x.is_finite()) {
            self.totals = Totals::UNDEFINED;
            self.members.clear();
            return;
        }
        let cases = self.members.iter().filter(|&&row| strata.case[row]);
        self.case_weight = cases.map(|&row| strata.weight(row)).sum::<f64>() / self.cases as f64;
        if self.cases > 1 && strata.ties == Ties::Exact {
            self.condition(strata);
        } else {
            self.share_out(strata);
        }
        self.compare(strata);
    }

    fn condition(&mut self, strata: &Strata) {
        let conditional = ConditionalBernoulli::new(&self.log_risks, self.cases);
        conditional.inclusion(&mut self.expected);
        self.expected.iter_mut().for_each(|chance| *chance *= self.case_weight);
        self.totals.deviance = self.case_weight
            * conditional.deviance(self.members.iter().map(|&row| strata.case[row]));
        self.conditional = Some(conditional);
    }

    /// For each case in turn, the fraction of the cases' risk that remains, and the total risk.
    fn denominators(&self, ties: Ties) -> impl Iterator<Item = (f64, f64)> {
        let (cases, [controls_risk, cases_risk]) = (self.cases, self.risk_sums);
        (0..cases).map(move |k| {
            let remaining = 1.0 - ties.fraction(k, cases);
            (remaining, controls_risk + remaining * cases_risk)
        })
    }

    /// One case (Moolgavkar et al., 1984, eq. 8), or several by Breslow's or Efron's approximation.
    fn share_out(&mut self, strata: &Strata) {
        if let Some(weights) = &strata.weights {
            for (log_risk, &row) in self.log_risks.iter_mut().zip(&self.members) {
                *log_risk += weights[row].ln();
            }
        }
        let top = self.log_risks.iter().copied().fold(f64::MIN, f64::max);
        self.risks.clear();
        self.risk_sums = [0.0; 2];
        for (log_risk, &row) in self.log_risks.iter().zip(&self.members) {
            let risk = (log_risk - top).exp();
            self.risks.push(risk);
            self.risk_sums[usize::from(strata.case[row])] += risk;
            if strata.case[row] {
                self.totals.deviance -= 2.0 * strata.weight(row) * (log_risk - top);
            }
        }
        let mut hazards = [0.0; 2];
        for (remaining, total) in self.denominators(strata.ties) {
            self.totals.deviance += 2.0 * self.case_weight * total.ln();
            hazards[0] += self.case_weight / total;
            hazards[1] += self.case_weight * remaining / total;
        }
        let people = self.risks.iter().zip(&self.members);
        self.expected
            .extend(people.map(|(risk, &row)| risk * hazards[usize::from(strata.case[row])]));
    }

    fn compare(&mut self, strata: &Strata) {
        // A lone case's residual is the controls' fraction, which keeps its precision when tiny.
        let lone_case =
            self.case_weight * self.risk_sums[0] / (self.risk_sums[0] + self.risk_sums[1]);
        for (&row, &expected) in self.members.iter().zip(&self.expected) {
            let slope = match (strata.case[row], self.cases) {
                (false, _) => -expected,
                (true, 1) => lone_case,
                (true, _) => strata.weight(row) - expected,
            };
            self.totals.chisq += if slope == 0.0 { 0.0 } else { slope * slope / expected };
            self.slopes.push(slope);
        }
        if let Some(response_shift) = &strata.response_shift {
            let log_weight =
                |row: usize| if self.conditional.is_none() { strata.weight(row).ln() } else { 0.0 };
            for ((&row, slope), log_risk) in
                self.members.iter().zip(&mut self.slopes).zip(&self.log_risks)
            {
                self.totals.deviance += 2.0 * response_shift[row] * (log_risk - log_weight(row));
                *slope -= response_shift[row];
            }
        }
    }

    /// The members' rows of `gradient`, less their mean under the model.
    pub fn centred(&self, gradient: Rows) -> Vec<f64> {
        let (p, total) = (gradient.width(), self.expected.iter().sum::<f64>());
        let mut mean = vec![0.0; p];
        let mut rows = Vec::with_capacity(self.members.len() * p);
        for (&row, expected) in self.members.iter().zip(&self.expected) {
            add_scaled(&mut mean, expected / total, gradient.row(row));
            rows.extend_from_slice(gradient.row(row));
        }
        rows.chunks_exact_mut(p).for_each(|row| add_scaled(row, -1.0, &mean));
        rows
    }

    /// Adds `factor` times the stratum's information to `sum`.
    pub fn add_information(&self, strata: &Strata, gradient: Rows, factor: f64, sum: &mut Matrix) {
        let centred = self.centred(gradient);
        let rows = Rows::new(&centred, gradient.width());
        if let Some(conditional) = &self.conditional {
            let inclusion: Vec<f64> = self.expected.iter().map(|x| x / self.case_weight).collect();
            *sum += conditional.covariance(rows, &inclusion) * (factor * self.case_weight);
            return;
        }
        for (row, expected) in rows.iter().zip(&self.expected) {
            add_outer(sum, factor * expected, row, row);
        }
        for (_, _, mean) in self.tied_steps(strata, rows) {
            add_outer(sum, -factor * self.case_weight, mean.as_slice(), mean.as_slice());
        }
    }

    /// Where an approximation shares out several cases: each of [`Stratum::denominators`], with the
    /// mean of the `centred` rows under it. Otherwise that mean is 0, and there are none.
    fn tied_steps(&self, strata: &Strata, centred: Rows) -> Vec<(f64, f64, Vector)> {
        if self.cases < 2 || self.members.is_empty() || self.conditional.is_some() {
            return Vec::new();
        }
        let [controls, cases] = [false, true].map(|side| {
            let risk =
                |(&row, &risk): (&usize, &f64)| if strata.case[row] == side { risk } else { 0.0 };
            centred.combine(&self.members.iter().zip(&self.risks).map(risk).collect::<Vec<_>>())
        });
        let step =
            |(remaining, total)| (remaining, total, (&controls + &cases * remaining) / total);
        self.denominators(strata.ties).map(step).collect()
    }

    /// Each member's part of the score, by rows.
    pub fn scores(&self, strata: &Strata, gradient: Rows) -> Vec<f64> {
        let (p, mut scores) = (gradient.width(), self.centred(gradient));
        let steps = self.tied_steps(strata, Rows::new(&scores, p));
        // The means as a control and as a case meet them, and as a case is compared with them.
        let [mut by_control, mut by_case, mut average] = [(); 3].map(|()| Vector::zeros(p));
        for (remaining, total, mean) in &steps {
            by_control += mean * (self.case_weight / total);
            by_case += mean * (self.case_weight * remaining / total);
            average += mean / self.cases as f64;
        }
        for (k, (&row, score)) in self.members.iter().zip(scores.chunks_exact_mut(p)).enumerate() {
            score.iter_mut().for_each(|x| *x *= self.slopes[k]);
            if !steps.is_empty() {
                let (met, events) = if strata.case[row] {
                    (&by_case, strata.weight(row))
                } else {
                    (&by_control, 0.0)
                };
                add_scaled(score, self.risks[k], met.as_slice());
                add_scaled(score, -events, average.as_slice());
            }
        }
        scores
    }
}
