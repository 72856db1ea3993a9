//! What a panel says of each of its rows.

use super::columns::{combined, mapped};
use super::model::Panel;
use super::variance::FITTED;
use crate::equations::regression::Regression;
use crate::error::Result;
use crate::interface::{Residual, Totals};
use crate::kernel::{Control, Matrix, Vector};
use crate::likelihood::glm::{BuiltinFamily, Family, Glm, Link, VarianceFunction};
use crate::predictor::{Column, Linear};

/// The regression of the residuals on the regressors, once the effects are out of both. It has the
/// panel's information, and the same step to the solution.
pub struct Working {
    design: Matrix,
    y: Vector,
    zeros: Vec<f64>,
}

/// What each row does to one target, in the fit without some rows. Each is whitened.
pub(crate) struct Pulls {
    /// The row's weight in the target.
    pub weights: Vec<f64>,
    pub residuals: Vec<f64>,
    /// Its leverage, which lacks the rest of the effects if they are slow to factor.
    pub leverages: Vec<f64>,
}

impl<'a> Panel<'a> {
    /// See [`Working`].
    pub fn working(&self) -> Working {
        let Self { full, to_coefficients, .. } = self;
        let predicted = &full.solution.form.directions * &full.solution.information;
        let y = full.columns.column(0) + combined(&full.columns, &(&predicted * &self.moved));
        let back = to_coefficients.clone().try_inverse().unwrap_or(to_coefficients * f64::NAN);
        Working { design: mapped(&full.columns, &(predicted * back)), zeros: vec![0.0; y.len()], y }
    }

    /// The equations of its `working` model.
    pub fn equations<'s>(&'s self, working: &'s Working) -> Result<Regression<'s>> {
        let family =
            Family::Builtin(BuiltinFamily::new(Link::Identity, VarianceFunction::Power(0.0)));
        let likelihood =
            Glm::new(family, working.y.as_slice(), Some(&self.full.projection.weights))?;
        let columns: Vec<Column> =
            working.design.as_slice().chunks(self.rows()).map(Column::Values).collect();
        Regression::new(Box::new(Linear::new(&working.zeros, &columns)?), Box::new(likelihood))
    }

    /// A change in the coefficients is this matrix times one in its own directions.
    pub(crate) fn to_coefficients(&self) -> &Matrix {
        &self.to_coefficients
    }

    /// Whether Newton's step is scoring's.
    pub(crate) fn is_canonical(&self) -> bool {
        self.generalized.as_ref().map_or(true, |model| model.responses.family.is_canonical())
    }

    /// The deviance and Pearson's statistic of all the data.
    pub(crate) fn totals(&self) -> Totals {
        let chisq = self.full.gram[(0, 0)];
        Totals { deviance: self.generalized.as_ref().map_or(chisq, |model| model.deviance), chisq }
    }

    /// The residuals of one row, without its leverage.
    pub(crate) fn residual(&self, row: usize) -> Residual {
        let residual = self.full.columns[(row, 0)];
        let pearson = self.full.projection.weights[row].sqrt() * residual;
        let Some(model) = &self.generalized else {
            return Residual {
                fitted: self.y[row] - residual,
                pearson,
                deviance: pearson,
                leverage: None,
            };
        };
        let (eta, y) = (model.eta[row], self.y[row]);
        let fitted = model.responses.family.describe(y, eta)[0];
        let root = (model.weights[row] * model.responses.deviance(row, eta)).max(0.0).sqrt();
        Residual {
            fitted,
            pearson: pearson.copysign(y - fitted),
            deviance: root.copysign(y - fitted),
            leverage: None,
        }
    }

    /// Each row's leverage, with the effects. With instruments it is that in the second stage.
    pub(crate) fn leverages(&self, control: &Control) -> Result<Vec<f64>> {
        let all = self.full.leverages(Some(self.factored(control)?), &self.full.solution.basis);
        Ok(all.into_iter().map(|h| if 1.0 - h > FITTED { h } else { 1.0 }).collect())
    }

    /// Those of the target with this `gradient`, without the rows that have `gone`.
    pub(crate) fn pulls(
        &self,
        control: &Control,
        gone: &[usize],
        gradient: &Vector,
    ) -> Result<Option<Pulls>> {
        Ok(self.refit(control, gone, Some(1e-2), false)?.map(|refit| {
            let (state, solution) = (&refit.state, &refit.state.solution);
            let whitened = |values: Vector| {
                values.iter().zip(&state.projection.weights).map(|(x, w)| x * w.sqrt()).collect()
            };
            Pulls {
                weights: whitened(combined(
                    &state.columns,
                    &(&solution.form.directions * gradient),
                )),
                residuals: whitened(state.residuals()),
                leverages: state.leverages(refit.factored.as_ref(), &solution.basis),
            }
        }))
    }
}
