//! A panel at its solution, and its fit without any rows.

use std::sync::{Arc, OnceLock};

use super::columns::{mapped, weighted_gram};
use super::counts::Dropping;
use super::effects::Effects;
use super::factored::{Factored, COPIES};
use super::projection::Projection;
use super::scoring::{Responses, Scoring, EXACT};
use super::solution::{beside, part_in, spanned, spanning, Layout, Solution};
use super::state::{residualize, State};
use crate::error::{check_filled, check_finite, check_indices, check_values, Error, Result};
use crate::kernel::{Control, Matrix, Vector, Work};

/// A column with less than this share of its squared length left by the effects, or the second by
/// the other columns, is collinear with them.
const COLLINEAR: [f64; 2] = [1e-22, 1e-13];
/// The length of the last step to the full fit's solution, in standard errors.
const TOLERANCE: f64 = 1e-9;
/// The steps of conjugate gradients that a solution usually takes, with no guide and with one.
const USUAL_STEPS: [f64; 2] = [40.0, 8.0];
const NOT_IDENTIFIED: &str = "its coefficients are not all identified";
const NOT_SOLVED: &str = "its estimate cannot be found again";

/// A fit, as the caller gives it.
pub struct Given<'a> {
    /// The effects.
    pub effects: Effects,
    /// The columns of the coefficients.
    pub regressors: Vec<&'a [f64]>,
    /// The positions of those that have instruments.
    pub endogenous: Vec<usize>,
    /// The instruments that are not regressors.
    pub excluded: Vec<&'a [f64]>,
    /// The responses.
    pub y: &'a [f64],
    /// The linear predictors, with the effects and any offset.
    pub eta: &'a [f64],
    /// The prior weights, which must be positive.
    pub weights: Option<&'a [f64]>,
    /// The family, unless it is fitted by least squares.
    pub family: Option<crate::likelihood::glm::BuiltinFamily>,
    /// Whether its fitter drops a row that is alone in a level.
    pub drops_singletons: bool,
    /// Whether it drops a level whose effect is infinite.
    pub drops_infinite: bool,
    /// The most memory that any one part of the work may take.
    pub most_bytes: f64,
}

/// What only a glm has.
pub(super) struct Generalized<'a> {
    pub responses: Responses<'a>,
    pub eta: Vec<f64>,
    /// The prior weights, with 0 for a row that is separated.
    pub weights: Vec<f64>,
    pub deviance: f64,
}

/// A linear model or a glm, with absorbed effects or with instruments.
pub struct Panel<'a> {
    pub(super) full: State,
    pub(super) layout: Layout,
    pub(super) generalized: Option<Generalized<'a>>,
    pub(super) dropping: Dropping,
    /// A change in the coefficients is this matrix times one in those of the columns.
    pub(super) to_coefficients: Matrix,
    /// The endogenous regressors, as combinations of the columns.
    pub(super) endogenous: Matrix,
    pub(super) y: &'a [f64],
    /// The solution less the coefficients that were given, for those of the columns.
    pub(super) moved: Vector,
    pub(super) most_bytes: f64,
    factored: Arc<OnceLock<Factored>>,
}

/// The fit without some rows, made anew.
pub(super) struct Refit {
    pub state: State,
    pub factored: Option<Factored>,
    pub coefficients: Vector,
    pub deviance: f64,
    /// If some rows are separated, the directions that would be lost even if they were not.
    pub unidentified: Option<Option<Matrix>>,
}

/// The combinations that make each block of columns orthonormal, and the `layout` that they have.
/// The endogenous ones are so as the instruments predict them. `lengths` scale the columns.
fn whitening(layout: Layout, gram: &Matrix, lengths: &Vector) -> Result<(Matrix, Layout)> {
    let scales = Matrix::from_diagonal(&lengths.map(|x| if x > 0.0 { x.recip() } else { 0.0 }));
    let block = |first: usize, count: usize| &scales * layout.picking(first, count);
    let exogenous = spanning(gram, &block(1, layout.exogenous), COLLINEAR[1]).0;
    let after = |given: Matrix| {
        spanning(gram, &(&given - spanned(gram, &exogenous, &given)), COLLINEAR[1]).0
    };
    let excluded = after(block(1 + layout.regressors(), layout.excluded));
    let own = after(block(1 + layout.exogenous, layout.endogenous));
    let predicted = spanned(gram, &excluded, &own);
    let strengths =
        crate::kernel::partial_whitener(predicted.tr_mul(&(gram * &predicted)), COLLINEAR[1]);
    let regressors = beside(&exogenous, &(own * strengths.columns));
    if regressors.ncols() < layout.regressors() {
        return Err(Error::Undefined(NOT_IDENTIFIED));
    }
    let all = beside(&beside(&layout.picking(0, 1), &regressors), &excluded);
    Ok((all, Layout { excluded: excluded.ncols(), ..layout }))
}

/// The work of taking the effects out of this many `columns`, in so many `steps`.
fn residualizing_work(
    projection: &Projection,
    columns: usize,
    steps: f64,
    is_guided: bool,
) -> Work {
    let (effects, rows) = (&projection.effects, projection.weights.len() as f64);
    let guide = if is_guided { 0.3 * (effects.width as f64).powi(2) } else { 0.0 };
    let blocks = (effects.rest().count() + projection.basis.len() + 1) as f64;
    Work(
        columns as f64
            * (3.0 * rows * blocks + guide)
            * if effects.width > 0 { steps } else { 1.0 },
    )
}

fn factoring_bytes(effects: &Effects) -> f64 {
    8.0 * COPIES * (effects.width as f64).powi(2)
}

impl<'a> Panel<'a> {
    /// Takes the effects out of the columns, and finds the solution.
    pub fn new(given: Given<'a>, control: &Control) -> Result<Self> {
        let Given { regressors, endogenous, excluded, y, eta, most_bytes, .. } = given;
        let (rows, p, effects) = (y.len(), regressors.len(), Arc::new(given.effects));
        check_filled("the design", p.min(rows))?;
        check_indices("the endogenous terms", &endogenous, p)?;
        let mut order: Vec<usize> = (0..p).collect();
        order.sort_by_key(|term| endogenous.contains(term));
        let exogenous = order.iter().filter(|term| !endogenous.contains(term)).count();
        let mut layout = Layout { exogenous, endogenous: p - exogenous, excluded: excluded.len() };
        let sources: Vec<&[f64]> =
            [y].into_iter().chain(order.iter().map(|&k| regressors[k])).chain(excluded).collect();
        sources.iter().chain([&eta]).try_for_each(|x| check_finite("the data", x, rows))?;
        let prior = given.weights.map_or_else(|| vec![1.0; rows], <[f64]>::to_vec);
        check_values("the weights", &prior, rows, |weight| weight > 0.0)?;
        let mut columns = Matrix::from_vec(rows, layout.width(), sources.concat());
        let (responses, first) = (
            given.family.map(|family| Responses { family, y }),
            &mut columns.as_mut_slice()[..rows],
        );
        first.iter_mut().zip(eta).for_each(|(y, eta)| *y -= eta);
        let weights = responses.map_or_else(|| prior.clone(), |x| x.working(eta, &prior, first).0);
        let (projection, factored) = (Projection::new(&effects, weights), OnceLock::new());
        let may_factor = factoring_bytes(&effects) <= most_bytes;
        let unguided = residualizing_work(&projection, layout.width(), USUAL_STEPS[0], false);
        if may_factor && Factored::work(&projection) < unguided {
            _ = factored.set(Factored::new(control, &projection)?);
        }
        let before: Vec<f64> =
            columns.as_slice().chunks(rows).map(|x| projection.squared_length(x)).collect();
        if !residualize(control, &projection, &mut columns, factored.get(), 0.0)? {
            return Err(Error::Undefined(NOT_SOLVED));
        }
        let mut map = Matrix::identity(layout.width(), layout.width());
        // The first round is only as accurate as the Gram matrix of the columns as they came.
        for round in 0..2 {
            let gram = weighted_gram(&columns, &projection.weights);
            let floor = |k: usize| if round == 0 { COLLINEAR[0] * before[k] } else { 0.0 };
            let lengths =
                gram.diagonal()
                    .map_with_location(|k, _, x| if x > floor(k) { x.sqrt() } else { 0.0 });
            let step;
            (step, layout) = whitening(layout, &gram, &lengths)?;
            (columns, map) = (mapped(&columns, &step), map * step);
        }
        let (mut full, mut generalized) = (State::new(layout, projection, columns), None);
        let mut moved = full.solution.coefficients.clone();
        if let Some(responses) = responses {
            let tolerance = TOLERANCE * (full.gram[(0, 0)] / rows as f64).sqrt();
            let scoring = Scoring {
                control,
                responses,
                effects: &effects,
                layout,
                guide: factored.get(),
                may_factor,
                tolerance,
            };
            let found = scoring
                .run(eta.to_vec(), prior, full.columns)?
                .ok_or(Error::Undefined(NOT_SOLVED))?;
            (full, moved) = (found.state, found.coefficients);
            generalized = Some(Generalized {
                responses,
                eta: found.eta,
                weights: found.weights,
                deviance: found.deviance,
            });
        }
        let own = map.view((1, 1), (p, p)).into_owned();
        let mut to_coefficients = own.clone();
        order.iter().enumerate().for_each(|(k, &term)| to_coefficients.set_row(term, &own.row(k)));
        // The columns were independent before any row was found to be separated.
        if let Some(lost) = &full.solution.lost {
            let terms = (0..p).filter(|&term| part_in(&to_coefficients, term, lost).is_some());
            return Err(Error::Separated { terms: terms.collect() });
        }
        // A glm's weights have moved since the effects were factored.
        let factored = match factored.get() {
            Some(_) if generalized.is_some() => {
                OnceLock::from(Factored::new(control, &full.projection)?)
            }
            _ => factored,
        };
        let residuals = full.residuals();
        full.columns.set_column(0, &residuals);
        if generalized.is_some() {
            residualize(control, &full.projection, &mut full.columns, factored.get(), 0.0)?;
        }
        let inverse = own.try_inverse().ok_or(Error::Undefined(NOT_IDENTIFIED))?;
        let ends = responses
            .filter(|_| given.drops_infinite)
            .map(|x| (0..rows).map(|row| x.open_side(row)).collect());
        Ok(Self {
            full: State::new(layout, full.projection, full.columns),
            endogenous: layout.picking(1, p) * inverse.columns(exogenous, p - exogenous),
            dropping: Dropping::new(given.drops_singletons, ends),
            layout,
            generalized,
            to_coefficients,
            y,
            moved,
            most_bytes,
            factored: Arc::new(factored),
        })
    }

    /// The same panel with these `errors` about its fitted values. It must be plain least squares.
    pub(crate) fn with_errors<'s>(
        &self,
        control: &Control,
        errors: &'s [f64],
    ) -> Result<Panel<'s>> {
        check_finite("the errors", errors, self.rows())?;
        let projection = Projection::new(self.effects(), self.full.projection.weights.clone());
        let mut columns = self.full.columns.clone();
        let (first, guide) = (&mut columns.as_mut_slice()[..errors.len()], self.factored.get());
        first.copy_from_slice(errors);
        if !projection.residualize(control, first, guide.map(|found| &found.inverse), 0.0)? {
            return Err(Error::Undefined(NOT_SOLVED));
        }
        let mut drawn = State::new(self.layout, projection, columns);
        drawn.columns.set_column(0, &drawn.residuals());
        Ok(Panel {
            moved: &self.moved + &drawn.solution.coefficients,
            full: State::new(self.layout, drawn.projection, drawn.columns),
            layout: self.layout,
            generalized: None,
            dropping: self.dropping.clone(),
            to_coefficients: self.to_coefficients.clone(),
            endogenous: self.endogenous.clone(),
            y: errors,
            most_bytes: self.most_bytes,
            factored: self.factored.clone(),
        })
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.y.len()
    }

    pub(super) fn effects(&self) -> &Arc<Effects> {
        &self.full.projection.effects
    }

    /// Whether a deletion has a closed form.
    pub fn is_linear(&self) -> bool {
        self.generalized.is_none()
    }

    /// Whether it has instruments.
    pub fn has_instruments(&self) -> bool {
        self.layout.endogenous > 0
    }

    /// The longest that the effects leave of some `values`, on any row.
    pub fn unexplained(&self, control: &Control, values: &[f64]) -> Result<f64> {
        check_finite("the effects", values, self.rows())?;
        let (mut left, projection) = (values.to_vec(), &self.full.projection);
        projection.residualize(control, &mut left, self.factored.get().map(|x| &x.inverse), 0.0)?;
        let counted = left.iter().zip(&projection.weights).filter(|(_, &weight)| weight > 0.0);
        Ok(counted.fold(0.0, |most, (x, _)| x.abs().max(most)))
    }

    /// Fails if something of this many `bytes` is too large.
    pub(super) fn allow_bytes(&self, bytes: f64) -> Result<()> {
        let effects = self.effects().width;
        (bytes <= self.most_bytes).then_some(()).ok_or(Error::Entangled { effects, bytes })
    }

    pub(super) fn allow_factoring(&self) -> Result<()> {
        self.allow_bytes(factoring_bytes(self.effects()))
    }

    /// The work that factoring the effects would still take.
    pub(super) fn factoring_work(&self) -> Work {
        self.factored.get().map_or_else(|| Factored::work(&self.full.projection), |_| Work::NONE)
    }

    /// The full fit's effects, factored when they are first wanted.
    pub(super) fn factored(&self, control: &Control) -> Result<&Factored> {
        if let Some(factored) = self.factored.get() {
            return Ok(factored);
        }
        self.allow_factoring()?;
        let found = Factored::new(control, &self.full.projection)?;
        Ok(self.factored.get_or_init(|| found))
    }

    /// Whether a linear refit is quicker for factoring its own effects, and the work of its
    /// columns.
    fn solving(&self) -> (bool, Work) {
        let (projection, width, is_guided) =
            (&self.full.projection, self.layout.width(), self.factored.get().is_some());
        let steps = USUAL_STEPS[usize::from(is_guided)];
        let iterated = residualizing_work(projection, width, steps, is_guided);
        let direct = Factored::work(projection) + residualizing_work(projection, width, 2.0, true);
        (direct < iterated && self.allow_factoring().is_ok(), direct.min(iterated))
    }

    /// The work of one refit.
    pub fn refit_work(&self) -> Work {
        let (rows, width) = (self.rows(), self.layout.width());
        let step = Work(2e4 + 20.0 * rows as f64) + Work::product(rows, width + 10, width) * 3.0;
        self.solving().1 + step * if self.is_linear() { 1.0 } else { 10.0 }
    }

    /// Weighted least squares at the full fit's weights, without the rows that have `gone`.
    fn linear_refit(
        &self,
        control: &Control,
        gone: &[usize],
        factors: bool,
    ) -> Result<Option<Refit>> {
        let (mut weights, mut columns) =
            (self.full.projection.weights.clone(), self.full.columns.clone());
        gone.iter().for_each(|&row| weights[row] = 0.0);
        let projection = Projection::new(self.effects(), weights);
        let factored = (factors || self.solving().0)
            .then(|| Factored::new(control, &projection))
            .transpose()?;
        let guide = factored.as_ref().or(self.factored.get());
        if !gone.is_empty() && !residualize(control, &projection, &mut columns, guide, EXACT)? {
            return Ok(None);
        }
        let state = State::new(self.layout, projection, columns);
        let Solution { coefficients, form, .. } = &state.solution;
        let (coefficients, deviance) = (coefficients.clone(), form.squares(&state.gram));
        Ok(Some(Refit { state, factored, coefficients, deviance, unidentified: None }))
    }

    /// The fit without the rows that have `gone`, with its effects factored if that is wanted.
    ///
    /// A glm is iterated to a `tolerance` in standard errors, or without one takes a single step.
    pub(super) fn refit(
        &self,
        control: &Control,
        gone: &[usize],
        tolerance: Option<f64>,
        factors: bool,
    ) -> Result<Option<Refit>> {
        let iterated = self.generalized.as_ref().zip(tolerance).filter(|_| !gone.is_empty());
        let Some((model, tolerance)) = iterated else {
            return self.linear_refit(control, gone, factors);
        };
        let mut prior = model.weights.clone();
        gone.iter().for_each(|&row| prior[row] = 0.0);
        let scoring = Scoring {
            control,
            responses: model.responses,
            effects: self.effects(),
            layout: self.layout,
            guide: self.factored.get(),
            may_factor: self.allow_factoring().is_ok(),
            tolerance: tolerance.max(TOLERANCE)
                * (self.full.gram[(0, 0)] / self.rows() as f64).sqrt(),
        };
        let Some(found) = scoring.run(model.eta.clone(), prior, self.full.columns.clone())? else {
            return Ok(None);
        };
        let held =
            found.is_separated.then(|| self.linear_refit(control, gone, false)).transpose()?;
        Ok(Some(Refit {
            factored: factors
                .then(|| Factored::new(control, &found.state.projection))
                .transpose()?,
            unidentified: held.map(|held| held.and_then(|held| held.state.solution.lost)),
            state: found.state,
            coefficients: found.coefficients,
            deviance: found.deviance,
        }))
    }
}
