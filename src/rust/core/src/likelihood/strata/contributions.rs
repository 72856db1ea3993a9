//! What matched sets, strata and single people contribute (Moolgavkar et al., 1984, Sections 5, 7).

use super::stratum::Stratum;
use super::{Scheme, Strata};
use crate::error::{Error, Result};
use crate::interface::{Contribution, Contributions, Information, Residual, WhitenedJacobian};
use crate::kernel::{add_scaled, dot, whiten_block, Matrix, Rows, Vector};
use crate::predictor::Tangent;

const WHOLE_SETS_ONLY: &str = "the multinomial scheme treats a matched set as one response, so \
    it cannot delete part of a set; use the Poisson scheme";

pub struct StrataContributions<'a> {
    strata: &'a Strata<'a>,
    at: Tangent<'a>,
    expected: Vec<f64>,
    /// `A` and `z` side by side, if every set has one case.
    whitened: Vec<f64>,
}

impl<'a> StrataContributions<'a> {
    pub fn new(strata: &'a Strata<'a>, at: Tangent<'a>) -> Result<Self> {
        let (n, width) = (at.eta.len(), at.gradient.width() + 1);
        let whitened = vec![0.0; if strata.one_case { n * width } else { 0 }];
        let mut contributions = Self { strata, at, expected: vec![0.0; n], whitened };
        let mut stratum = Stratum::default();
        for index in 0..strata.groups.count() {
            stratum.solve(strata, index, &[], |row| at.eta[row]);
            for (&row, &expected) in stratum.members.iter().zip(&stratum.expected) {
                contributions.expected[row] = expected;
            }
            if strata.one_case && !stratum.members.is_empty() {
                match strata.scheme {
                    Scheme::Poisson { .. } => contributions.whiten_poisson(&stratum),
                    Scheme::Multinomial => contributions.whiten_multinomial(&stratum, index)?,
                }
            }
        }
        Ok(contributions)
    }

    /// Each person is a Poisson count whose mean and variance are their fitted probability.
    fn whiten_poisson(&mut self, stratum: &Stratum) {
        let p = self.at.gradient.width();
        for (k, centred) in stratum.centred(self.at.gradient).chunks_exact(p).enumerate() {
            let (root, slope) = (stratum.expected[k].sqrt(), stratum.slopes[k]);
            let out = &mut self.whitened[stratum.members[k] * (p + 1)..][..=p];
            add_scaled(out, root, centred);
            out[p] = if slope == 0.0 { 0.0 } else { slope / root };
        }
    }

    /// The controls are the free cells of one multinomial draw: `V = diag(P) - P P'`, and the
    /// Jacobian is `V` times the derivative of their log odds against the case.
    fn whiten_multinomial(&mut self, stratum: &Stratum, index: usize) -> Result<()> {
        let p = self.at.gradient.width();
        let (case, controls): (Vec<usize>, Vec<usize>) =
            stratum.members.iter().partition(|&&row| self.strata.case[row]);
        let (m, weight) = (controls.len(), self.strata.weight(case[0]));
        let chances = Vector::from_fn(m, |k, _| self.expected[controls[k]] / weight);
        let covariance = Matrix::from_diagonal(&chances) - &chances * chances.transpose();
        let log_odds = Matrix::from_fn(m, p, |k, j| {
            self.at.gradient.row(controls[k])[j] - self.at.gradient.row(case[0])[j]
        });
        let mut block = (&covariance * log_odds).insert_column(p, 0.0);
        block.set_column(p, &-chances);
        let block =
            whiten_block(covariance / weight, &block).ok_or(Error::Covariance { block: index })?;
        for (row, values) in controls.iter().zip(block.row_iter()) {
            self.whitened[row * (p + 1)..].iter_mut().zip(&values).for_each(|(out, x)| *out = *x);
        }
        Ok(())
    }

    fn whitened(&self, row: usize) -> (&[f64], f64) {
        let p = self.at.gradient.width();
        let values = Rows::new(&self.whitened, p + 1).row(row);
        (&values[..p], values[p])
    }

    /// Adds rows of the whitened Jacobian, with their residuals times `inflation`.
    fn add_rows(
        &self,
        rows: impl Iterator<Item = usize>,
        inflation: f64,
        contribution: &mut Contribution,
    ) {
        for row in rows {
            let (direction, residual) = self.whitened(row);
            contribution.add_row(direction, 1.0, inflation * residual);
            contribution.totals.chisq += residual * residual;
        }
    }

    /// A set with one case, whole.
    fn add_set(&self, members: &[usize], contribution: &mut Contribution) {
        self.add_rows(members.iter().copied(), 1.0, contribution);
        for &row in members {
            let (weight, expected) = (self.strata.weight(row), self.expected[row]);
            if self.strata.case[row] {
                contribution.totals.deviance -= 2.0 * weight * (expected / weight).ln();
            }
            contribution
                .slopes
                .push((row, if self.strata.case[row] { weight - expected } else { -expected }));
        }
    }

    /// Controls of a set with one case, by the last formula of the paper's Section 5.
    fn add_controls(
        &self,
        members: &[usize],
        gone: &[usize],
        adjust: bool,
        contribution: &mut Contribution,
    ) {
        let total = |rows: &mut dyn Iterator<Item = &usize>| {
            rows.map(|&row| self.expected[row]).sum::<f64>()
        };
        let staying = total(&mut members.iter().filter(|row| gone.binary_search(row).is_err()));
        let inflation = if adjust { total(&mut members.iter()) / staying } else { 1.0 };
        self.add_rows(gone.iter().copied(), inflation, contribution);
        contribution.totals.deviance += 2.0 * total(&mut gone.iter());
        contribution.approximate = true;
    }

    /// The stratum's own score and information, less those of what remains of it.
    fn add_difference(&self, index: usize, gone: &[usize], contribution: &mut Contribution) {
        let mut stratum = Stratum::default();
        for (sign, left_out) in [(1.0, &[][..]), (-1.0, gone)] {
            stratum.solve(self.strata, index, left_out, |row| self.at.eta[row]);
            stratum.add_information(self.strata, self.at.gradient, sign, contribution.dense_mut());
            contribution.totals += stratum.totals.times(sign);
            for (&row, slope) in stratum.members.iter().zip(&stratum.slopes) {
                add_scaled(&mut contribution.score, sign * slope, self.at.gradient.row(row));
                contribution.slopes.push((row, sign * slope));
            }
        }
    }
}

impl Contributions for StrataContributions<'_> {
    fn add(
        &self,
        rows: &[usize],
        kind: Information,
        contribution: &mut Contribution,
    ) -> Result<()> {
        let strata = self.strata;
        if let Some(&first) = rows.first() {
            contribution.residual = self.residual(first);
        }
        for (index, gone) in strata.by_stratum(rows) {
            let members: Vec<usize> = strata
                .groups
                .rows(&index)
                .iter()
                .copied()
                .filter(|&row| strata.counts[row])
                .collect();
            let whole = gone.len() + 1 >= members.len() || gone.iter().any(|&row| strata.case[row]);
            contribution.df += gone.len().min(members.len() - 1);
            match (strata.one_case, strata.scheme, kind) {
                (true, _, _) if whole => self.add_set(&members, contribution),
                (true, Scheme::Multinomial, _) => return Err(Error::Undefined(WHOLE_SETS_ONLY)),
                (true, Scheme::Poisson { adjust }, Information::Expected) => {
                    self.add_controls(&members, &gone, adjust, contribution)
                }
                _ => self.add_difference(index, &gone, contribution),
            }
        }
        Ok(())
    }

    fn residual(&self, row: usize) -> Residual {
        if !self.strata.counts[row] {
            // Given its number of cases, a stratum of one kind could not have been otherwise.
            let certain = f64::from(u8::from(self.strata.case[row]));
            let fitted = if self.strata.weight(row) > 0.0 { certain } else { f64::NAN };
            return Residual { fitted, ..Residual::default() };
        }
        let weight = self.strata.weight(row);
        // In whitened coordinates a row of A is a row of Q.
        let leverage =
            self.strata.one_case.then(|| dot(self.whitened(row).0, self.whitened(row).0));
        Residual {
            leverage,
            ..Residual::of_event(self.strata.case[row], self.expected[row] / weight, weight)
        }
    }
}

impl WhitenedJacobian for StrataContributions<'_> {
    fn row(&self, row: usize, out: &mut [f64]) -> f64 {
        let (direction, residual) = self.whitened(row);
        out.copy_from_slice(direction);
        residual
    }

    /// The residuals of a whole set sum to zero, which costs one degree of freedom.
    fn df(&self, rows: &[usize]) -> usize {
        let size = |index: usize| {
            self.strata.groups.rows(&index).iter().filter(|&&row| self.strata.counts[row]).count()
        };
        self.strata
            .by_stratum(rows)
            .iter()
            .map(|(index, some)| some.len().min(size(*index) - 1))
            .sum()
    }
}
