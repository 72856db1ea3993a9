//! The rows of a generalized linear model at one value of the predictor, and their contributions.

use std::ops::Range;

use super::family::{Family, Response};
use super::link::Mean;
use super::Glm;
use crate::error::{check_length, Result};
use crate::interface::{
    Contribution, Contributions, Information, Removal, Residual, Scores, Totals, WhitenedJacobian,
};
use crate::kernel::{add_scaled, Rows};
use crate::predictor::{Depth, Tangent};

/// A builtin family's rows are worked out when asked for; a custom one's are fetched together.
pub struct Responses<'a> {
    pub glm: &'a Glm<'a>,
    family: Family<'a>,
    eta: &'a [f64],
    fetched: Vec<f64>,
}

impl<'a> Responses<'a> {
    pub fn new(glm: &'a Glm<'a>, eta: &'a [f64], depth: Depth) -> Result<Self> {
        Self::in_family(glm, glm.family, eta, depth)
    }

    pub fn for_information(glm: &'a Glm<'a>, eta: &'a [f64], kind: Information) -> Result<Self> {
        Self::new(
            glm,
            eta,
            if kind == Information::Observed { Depth::Curvature } else { Depth::Gradient },
        )
    }

    /// The information in the predictor of each row in `span`.
    pub fn weights(&self, span: Range<usize>, removal: Removal, kind: Information) -> Vec<f64> {
        let kernel = self.glm.vectorized.as_ref();
        let mut weights = match (kernel, kind) {
            (Some(kernel), _) => kernel.information(&self.eta[span.clone()]),
            (None, Information::Observed) => {
                span.clone().map(|row| self.at(row).observed()).collect()
            }
            (None, Information::Expected) => {
                span.clone().map(|row| self.at(row).expected()).collect()
            }
        };
        // A row of weight 0 may hold anything, and must add nothing.
        let scale =
            |weight: &mut f64, by: f64| *weight = if by == 0.0 { 0.0 } else { *weight * by };
        if let Some(prior) = &self.glm.weights {
            weights
                .iter_mut()
                .zip(&prior[span.clone()])
                .for_each(|(weight, &by)| scale(weight, by));
        }
        for row in removal.within(span.clone()) {
            scale(&mut weights[row - span.start], removal.keep);
        }
        weights
    }

    /// The responses of the same data under another family.
    pub fn in_family(
        glm: &'a Glm<'a>,
        family: Family<'a>,
        eta: &'a [f64],
        depth: Depth,
    ) -> Result<Self> {
        let mut fetched = Vec::new();
        if let Family::Custom(custom) = family {
            fetched = (custom.function)(&[eta, &glm.y].concat(), depth as usize)?;
            check_length("the value of the family's functions", fetched.len(), 5 * eta.len())?;
        }
        Ok(Self { glm, family, eta, fetched })
    }

    #[inline]
    pub fn at(&self, row: usize) -> Response {
        let y = self.glm.y[row];
        if let Some(builtin) = self.family.builtin() {
            return builtin.response(y, self.eta[row]);
        }
        let [mu, slope, variance, ratio_slope] =
            [0, 1, 2, 4].map(|k| self.fetched[k * self.eta.len() + row]);
        // The second derivative is read only for least squares, where the variance is constant.
        let mean = Mean::plain(mu, slope, ratio_slope * variance);
        Response { mean, variance, residual: y - mu, ratio: slope / variance, ratio_slope }
    }

    /// The deviance and chi-squared of a row at weight 1.
    #[inline]
    pub fn totals(&self, row: usize, response: &Response) -> Totals {
        let deviance = match self.family.builtin() {
            Some(builtin) => builtin.deviance(self.glm.y[row], self.eta[row], response),
            None => self.fetched[3 * self.eta.len() + row],
        };
        Totals { deviance, chisq: response.chisq() }
    }
}

/// What each row adds to the likelihood, at one point.
pub struct RowContributions<'a> {
    responses: Responses<'a>,
    gradient: Rows<'a>,
    /// The rows that are gone from the scores.
    removal: Removal<'a>,
}

impl<'a> RowContributions<'a> {
    /// The data of `glm` under this `family`.
    pub fn new(glm: &'a Glm, family: Family<'a>, at: Tangent<'a>, depth: Depth) -> Result<Self> {
        let responses = Responses::in_family(glm, family, at.eta, depth)?;
        Ok(Self { responses, gradient: at.gradient, removal: Removal::default() })
    }

    pub fn without(self, removal: Removal<'a>) -> Self {
        Self { removal, ..self }
    }

    /// A row with its weighted totals and its residual.
    #[inline]
    fn examine(&self, row: usize) -> (Response, Totals, Residual) {
        let (response, weight) = (self.responses.at(row), self.responses.glm.weight(row));
        let totals = if weight > 0.0 {
            self.responses.totals(row, &response).times(weight)
        } else {
            Totals::default()
        };
        let signed_root = |square: f64| square.max(0.0).sqrt().copysign(response.residual);
        let (pearson, deviance) = (signed_root(totals.chisq), signed_root(totals.deviance));
        (
            response,
            totals,
            Residual { fitted: response.mean.value, pearson, deviance, leverage: None },
        )
    }
}

impl Contributions for RowContributions<'_> {
    fn add(
        &self,
        rows: &[usize],
        kind: Information,
        contribution: &mut Contribution,
    ) -> Result<()> {
        for &row in rows.iter().rev() {
            let (response, totals, residual) = self.examine(row);
            contribution.residual = residual;
            let weight = self.responses.glm.weight(row);
            if weight > 0.0 {
                let information = match kind {
                    Information::Expected => response.expected(),
                    Information::Observed => response.observed(),
                };
                let slope = weight * response.slope();
                contribution.add_row(self.gradient.row(row), weight * information, slope);
                contribution.slopes.push((row, slope));
                contribution.totals += totals;
                contribution.df += 1;
            }
        }
        Ok(())
    }

    fn residual(&self, row: usize) -> Residual {
        self.examine(row).2
    }
}

impl WhitenedJacobian for RowContributions<'_> {
    fn row(&self, row: usize, out: &mut [f64]) -> f64 {
        let weight = self.responses.glm.weight(row);
        if weight == 0.0 {
            out.fill(0.0);
            return 0.0;
        }
        let response = self.responses.at(row);
        let scale = (weight * response.expected()).sqrt().copysign(response.mean.slope);
        for (entry, x) in out.iter_mut().zip(self.gradient.row(row)) {
            *entry = scale * x;
        }
        (weight * response.chisq()).sqrt().copysign(response.residual)
    }

    fn df(&self, rows: &[usize]) -> usize {
        rows.iter().filter(|&&row| self.responses.glm.weight(row) > 0.0).count()
    }
}

impl Scores for RowContributions<'_> {
    fn add(&self, rows: &[usize], score: &mut [f64]) -> Result<()> {
        for &row in rows {
            let weight = self.responses.glm.weight(row) * self.removal.factor(row);
            if weight > 0.0 {
                add_scaled(score, weight * self.responses.at(row).slope(), self.gradient.row(row));
            }
        }
        Ok(())
    }

    fn add_whitened_row(&self, row: usize, out: &mut [f64]) -> Result<()> {
        let weight = self.responses.glm.weight(row) * self.removal.factor(row);
        if weight > 0.0 {
            let information = weight * self.responses.at(row).expected();
            add_scaled(out, information.sqrt(), self.gradient.row(row));
        }
        Ok(())
    }
}
