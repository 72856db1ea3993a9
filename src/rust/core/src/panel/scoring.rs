//! Fisher's scoring for a glm with absorbed effects.

use std::sync::Arc;

use super::effects::Effects;
use super::factored::Factored;
use super::projection::Projection;
use super::solution::Layout;
use super::state::{residualize, State};
use crate::error::Result;
use crate::kernel::{Control, Matrix, Vector};
use crate::likelihood::glm::{BuiltinFamily, Family};

const MOST_STEPS: usize = 200;
const MOST_HALVINGS: usize = 30;
/// The first steps leave this share of the effects for the next. Later ones must be exact, since a
/// search that goes on may be separated.
const ROUGH: (usize, f64) = (5, 3e-3);
pub(super) const EXACT: f64 = 1e-11;
/// No row's predictor may move by more than this in the last step.
const SETTLED: f64 = 1e-5;
/// The next step is taken to shrink as the last did, with this margin.
const MARGIN: f64 = 4.0;
/// A step recedes if some row moves outwards by this much, and none moves any other way by more
/// than the second share of that. The rows that move by the third share are separated.
const RECEDING: [f64; 3] = [0.05, 1e-6, 1e-3];

/// The responses of a glm.
#[derive(Clone, Copy)]
pub struct Responses<'a> {
    /// Their family.
    pub family: BuiltinFamily,
    /// Their values.
    pub y: &'a [f64],
}

/// Where scoring ended.
pub(super) struct Scored {
    pub state: State,
    pub eta: Vec<f64>,
    /// The sum of its steps.
    pub coefficients: Vector,
    pub deviance: f64,
    /// The prior weights, with 0 for the rows that are separated too.
    pub weights: Vec<f64>,
    pub is_separated: bool,
}

impl Responses<'_> {
    pub(super) fn open_side(self, row: usize) -> f64 {
        Family::Builtin(self.family).open_side(self.y[row])
    }

    pub(super) fn deviance(self, row: usize, eta: f64) -> f64 {
        self.family.deviance(self.y[row], eta, &self.family.response(self.y[row], eta))
    }

    /// Writes the working `residuals`, and returns the working weights and the deviance.
    pub(super) fn working(
        self,
        eta: &[f64],
        prior: &[f64],
        residuals: &mut [f64],
    ) -> (Vec<f64>, f64) {
        let mut deviance = 0.0;
        let weight = |(row, residual): (usize, &mut f64)| {
            *residual = 0.0;
            if prior[row] == 0.0 {
                return 0.0;
            }
            let response = self.family.response(self.y[row], eta[row]);
            deviance += prior[row] * self.family.deviance(self.y[row], eta[row], &response);
            *residual = response.slope() / response.expected();
            prior[row] * response.expected()
        };
        (residuals.iter_mut().enumerate().map(weight).collect(), deviance)
    }

    /// The rows that a `step` shows to be separated.
    fn receding(self, step: &[f64], prior: &[f64]) -> Vec<usize> {
        let rows = || (0..step.len()).filter(|&row| prior[row] > 0.0);
        let longest = rows().map(|row| step[row].abs()).fold(0.0, f64::max);
        let moves = |row: &usize, share: f64| step[*row].abs() > share * longest;
        let is_outwards = |row: usize| self.open_side(row) * step[row] > 0.0;
        if longest < RECEDING[0] || !rows().filter(|row| moves(row, RECEDING[1])).all(is_outwards) {
            return Vec::new();
        }
        rows().filter(|row| moves(row, RECEDING[2])).collect()
    }
}

/// What every search for a maximum of one model shares.
#[derive(Clone, Copy)]
pub(super) struct Scoring<'a> {
    pub control: &'a Control,
    pub responses: Responses<'a>,
    pub effects: &'a Arc<Effects>,
    pub layout: Layout,
    pub guide: Option<&'a Factored>,
    /// Whether the effects fit in memory, should a step need them factored.
    pub may_factor: bool,
    /// The error allowed, in the norm of the information.
    pub tolerance: f64,
}

impl Scoring<'_> {
    /// The maximum under the `prior` weights, from `eta`. `None` if it cannot be found.
    pub fn run(
        self,
        mut eta: Vec<f64>,
        mut prior: Vec<f64>,
        mut columns: Matrix,
    ) -> Result<Option<Scored>> {
        let (Self { control, responses, .. }, rows) = (self, eta.len());
        let (mut coefficients, mut residuals) =
            (Vector::zeros(self.layout.regressors()), vec![0.0; rows]);
        let (mut weights, mut deviance) = responses.working(&eta, &prior, &mut residuals);
        let (mut is_separated, mut last) = (false, 0.0);
        for count in 0..MOST_STEPS {
            let (projection, is_rough) = (Projection::new(self.effects, weights), count < ROUGH.0);
            let own = (!is_rough && self.may_factor).then(|| Factored::new(control, &projection));
            let (own, share) = (own.transpose()?, if is_rough { ROUGH.1 } else { EXACT });
            columns.column_mut(0).copy_from_slice(&residuals);
            if !residualize(control, &projection, &mut columns, own.as_ref().or(self.guide), share)?
            {
                return Ok(None);
            }
            let state = State::new(self.layout, projection, columns);
            let step: Vec<f64> =
                residuals.iter().zip(&state.residuals()).map(|(x, y)| x - y).collect();
            let decrement = state.projection.squared_length(&step);
            let is_settled = |(step, prior): (&f64, &f64)| step.abs() <= SETTLED || *prior == 0.0;
            let rate = (decrement / std::mem::replace(&mut last, decrement)).sqrt().max(share);
            let left = decrement.sqrt() * (MARGIN * rate).min(1.0);
            if left <= self.tolerance && step.iter().zip(&prior).all(is_settled) {
                coefficients += &state.solution.coefficients;
                return Ok(Some(Scored {
                    state,
                    eta,
                    coefficients,
                    deviance,
                    weights: prior,
                    is_separated,
                }));
            }
            let separated = if is_rough { Vec::new() } else { responses.receding(&step, &prior) };
            separated.iter().for_each(|&row| prior[row] = 0.0);
            is_separated |= !separated.is_empty();
            let lower = |halvings: usize| {
                let length = 0.5_f64.powi(halvings as i32);
                let next: Vec<f64> = eta.iter().zip(&step).map(|(x, y)| x + length * y).collect();
                let found = responses.working(&next, &prior, &mut residuals);
                (found.1 <= deviance + 1e-9 * deviance.abs().max(decrement))
                    .then_some((length, next, found))
            };
            let Some((length, next, found)) = (0..MOST_HALVINGS).find_map(lower) else { break };
            coefficients.axpy(length, &state.solution.coefficients, 1.0);
            (eta, (weights, deviance), columns) = (next, found, state.columns);
        }
        Ok(None)
    }
}
