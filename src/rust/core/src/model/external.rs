//! Estimating equations that only the caller can evaluate.
//!
//! A unit's contribution is the whole less what remains without it, and so costs a pass.

use rand_pcg::Pcg64;

use super::capabilities::{Accelerations, Blocks, Constraints, Objective};
use super::clustered::Clustering;
use super::contribution::{Contribution, Contributions, Residual, Scores, WhitenedJacobian};
use super::cubic::{CubicModel, CubicRequest};
use super::prediction::Prediction;
use super::separation::Separation;
use super::taylor::TaylorTerms;
use super::{
    BoxedEquations, Derivatives, Equations, Evaluation, External, Information, Properties, Removal,
    Scale, Totals,
};
use crate::error::{check_filled, check_finite, check_length, check_values, Error, Result};
use crate::kernel::control::Control;
use crate::kernel::products::{add_scaled, Rows};
use crate::kernel::{Matrix, Vector};

const NO_JACOBIAN: &str = "its equations give only a score and an information, and no row of the \
    hat matrix";
const NO_PREDICTION: &str = "its equations give no fitted values";
const NO_DISTRIBUTION: &str = "its equations give no distribution to draw new data from";
const NO_NATURAL_SCALE: &str = "the invariant displacement moves along the natural parameter, \
    which its equations do not give; use another method";

/// The step for differences, in standard errors. Their error is then about 1e-9.
const STEP: f64 = 1e-4;
/// The least information that a difference of two such derivatives can show.
const RESOLUTION: f64 = 1e-7;
/// What a row costs when the caller evaluates it.
const ROW_COST: f64 = 20.0;

/// What the caller's function is asked for.
enum Part {
    /// The score, and then the deviance or NaN.
    Score = 0,
    /// The expected information, by columns.
    Information = 1,
}

/// What the caller knows of its equations.
#[derive(Debug, Clone, Copy)]
pub struct Supplied {
    /// The number of rows.
    pub rows: usize,
    /// Whether the function gives the information. If not, the score is differenced.
    pub information: bool,
    /// Whether it gives a deviance.
    pub deviance: bool,
    /// The variance of the score over the information.
    pub dispersion: f64,
}

/// Equations behind an [`External`] function.
///
/// The function takes the coefficients, then the weight left to the removed rows, then those rows
/// counted from 1. Its selector is 0 for the score and the deviance, and 1 for the information.
pub struct ExternalEquations<'a> {
    function: External<'a>,
    supplied: Supplied,
    origin: Vector,
    map: Matrix,
    /// The step for differences in each coordinate.
    steps: Vec<f64>,
}

impl<'a> ExternalEquations<'a> {
    /// The equations about `estimate`.
    pub fn new(function: External<'a>, estimate: &[f64], supplied: Supplied) -> Result<Self> {
        let p = estimate.len();
        check_filled("the estimate", p)?;
        check_filled("the rows", supplied.rows)?;
        check_finite("the estimate", estimate, p)?;
        check_values("the dispersion", &[supplied.dispersion], 1, |x| x > 0.0)?;
        let steps = estimate.iter().map(|x| 1e-7 * if *x == 0.0 { 1.0 } else { x.abs() }).collect();
        let (origin, map) = (Vector::from_column_slice(estimate), Matrix::identity(p, p));
        let mut equations = Self { function, supplied, origin, map, steps };
        equations.choose_steps()?;
        Ok(equations)
    }

    fn call(&self, t: &Vector, removal: Removal, part: Part, length: usize) -> Result<Vec<f64>> {
        let mut input: Vec<f64> = (&self.origin + &self.map * t).data.into();
        input.push(removal.keep);
        input.extend(removal.rows.iter().map(|&row| (row + 1) as f64));
        let output = (self.function)(&input, part as usize)?;
        check_length("the value of the model's function", output.len(), length)?;
        Ok(output)
    }

    fn evaluate_at(&self, t: &Vector, removal: Removal) -> Result<Evaluation> {
        let p = t.len();
        let output = self.call(t, removal, Part::Score, p + 1)?;
        let given = &output[..p + usize::from(self.supplied.deviance)];
        Ok(Evaluation {
            is_valid: given.iter().all(|x| x.is_finite()),
            score: self.map.tr_mul(&Vector::from_column_slice(&output[..p])),
            totals: Totals { deviance: output[p], chisq: f64::NAN },
        })
    }

    /// Minus the derivative of the score in one coordinate.
    fn difference(&self, t: &Vector, removal: Removal, coordinate: usize) -> Result<Vector> {
        let step = self.steps[coordinate];
        let score = |shift: f64| {
            let mut moved = t.clone();
            moved[coordinate] += shift;
            self.evaluate_at(&moved, removal).map(|at| at.score)
        };
        Ok((score(-step)? - score(step)?) / (2.0 * step))
    }

    fn information(&self, t: &Vector, removal: Removal, kind: Information) -> Result<Matrix> {
        let p = t.len();
        if kind == Information::Expected && self.supplied.information {
            let entries = self.call(t, removal, Part::Information, p * p)?;
            return Ok(
                (self.map.tr_mul(&Matrix::from_vec(p, p, entries)) * &self.map).symmetric_part()
            );
        }
        let columns = (0..p).map(|j| self.difference(t, removal, j)).collect::<Result<Vec<_>>>()?;
        let observed = Matrix::from_columns(&columns);
        let symmetric = kind == Information::Expected || self.supplied.deviance;
        Ok(if symmetric { observed.symmetric_part() } else { observed })
    }

    /// Scales each step to its coordinate's standard error, which the step itself has to measure.
    fn choose_steps(&mut self) -> Result<()> {
        let origin = Vector::zeros(self.steps.len());
        for j in 0..self.steps.len() {
            for _ in 0..30 {
                let (step, curvature) =
                    (self.steps[j], self.difference(&origin, Removal::default(), j)?[j].abs());
                let wanted = STEP * (self.supplied.dispersion / curvature).sqrt();
                self.steps[j] =
                    if wanted.is_nan() { 0.01 * step } else { wanted.min(100.0 * step) };
                if (0.5..2.0).contains(&(self.steps[j] / step)) {
                    break;
                }
            }
        }
        Ok(())
    }
}

impl Equations for ExternalEquations<'_> {
    fn rows(&self) -> usize {
        self.supplied.rows
    }

    fn dimension(&self) -> usize {
        self.origin.len()
    }

    fn counts(&self, _: usize) -> bool {
        true
    }

    fn properties(&self) -> Properties {
        Properties {
            canonical: false,
            has_expected: self.supplied.information,
            reported: Information::Expected,
            linear_score: false,
            residuals: false,
            independent_rows: false,
            jacobian: false,
            local_contributions: false,
            exact_contributions: false,
            resolution: RESOLUTION,
            pass_cost: ROW_COST * self.supplied.rows as f64,
            calls_back: true,
            batch: 1,
        }
    }

    fn evaluate(&self, _: &Control, points: Rows, removals: &[Removal]) -> Result<Vec<Evaluation>> {
        let evaluate = |(t, &removal)| self.evaluate_at(&Vector::from_column_slice(t), removal);
        points.iter().zip(removals).map(evaluate).collect()
    }

    fn at<'s>(
        &'s self,
        _: &Control,
        t: &[f64],
        _: Information,
    ) -> Result<Box<dyn Derivatives + 's>> {
        let (t, basis) = (Vector::from_column_slice(t), Matrix::identity(t.len(), t.len()));
        Ok(Box::new(ExternalDerivatives { equations: self, t, basis }))
    }

    fn rebase(&mut self, _: &Control, shift: &Vector, map: &Matrix) -> Result<()> {
        self.origin += &self.map * shift;
        self.map = &self.map * map;
        self.steps.fill(STEP * self.supplied.dispersion.sqrt());
        self.choose_steps()
    }

    fn scale(&self, _: &Evaluation) -> Result<Scale> {
        let residual = self.supplied.dispersion.sqrt();
        let size =
            self.map.clone().lu().solve(&self.origin).map_or(0.0, |whitened| whitened.norm());
        let noise = 1e-14 * (residual * (self.supplied.rows as f64).sqrt() + size);
        Ok(Scale { residual, noise, reach: f64::INFINITY })
    }

    fn design_root(&self, _: &Control) -> Result<Option<Matrix>> {
        Ok(None)
    }

    fn objective(&self) -> Option<&dyn Objective> {
        self.supplied.deviance.then_some(self)
    }

    fn series(&self) -> Option<Box<dyn TaylorTerms + '_>> {
        None
    }

    fn blocks(&self) -> Option<Blocks<'_>> {
        None
    }

    fn cubic_pays(&self, _: usize, _: bool) -> bool {
        false
    }

    fn cubic<'s>(
        &'s self,
        _: &'s Control,
        _: CubicRequest,
    ) -> Result<Option<Box<dyn CubicModel + 's>>> {
        Ok(None)
    }

    fn constraints(&self, _: &[f64]) -> Result<Option<Constraints<'_>>> {
        Ok(None)
    }

    fn separation(&self) -> Option<Separation<'_>> {
        None
    }

    fn clustering(&self) -> Result<Option<Clustering<'_>>> {
        Ok(None)
    }

    fn predict(&self, _: &[f64], _: &[usize]) -> Result<Vec<Prediction>> {
        Err(Error::Undefined(NO_PREDICTION))
    }

    fn without(&self, _: &[usize]) -> Result<Option<BoxedEquations<'_>>> {
        Ok(None)
    }

    fn simulate(&self, _: f64, _: &mut Pcg64) -> Result<BoxedEquations<'_>> {
        Err(Error::Undefined(NO_DISTRIBUTION))
    }
}

impl Objective for ExternalEquations<'_> {
    fn totals(&self, control: &Control, points: Rows, removal: Removal) -> Result<Vec<Totals>> {
        let evaluations = self.evaluate(control, points, &vec![removal; points.count()])?;
        Ok(evaluations
            .iter()
            .map(|at| if at.is_valid { at.totals } else { Totals::UNDEFINED })
            .collect())
    }

    fn expectation(&self) -> Result<Option<BoxedEquations<'_>>> {
        Ok(None)
    }

    fn linearized_canonical(&self) -> Result<BoxedEquations<'_>> {
        Err(Error::Undefined(NO_NATURAL_SCALE))
    }
}

struct ExternalDerivatives<'a> {
    equations: &'a ExternalEquations<'a>,
    t: Vector,
    basis: Matrix,
}

impl Derivatives for ExternalDerivatives<'_> {
    fn evaluate(&self, removal: Removal) -> Result<Evaluation> {
        let at = self.equations.evaluate_at(&self.t, removal)?;
        Ok(Evaluation { score: self.basis.tr_mul(&at.score), ..at })
    }

    fn information(&self, removal: Removal, kind: Information) -> Result<Matrix> {
        Ok(self.basis.tr_mul(&self.equations.information(&self.t, removal, kind)?) * &self.basis)
    }

    fn contributions(&self) -> Result<Box<dyn Contributions + '_>> {
        let whole = self.evaluate(Removal::default())?;
        let information = self.information(Removal::default(), Information::Expected)?;
        Ok(Box::new(Differenced { derivatives: self, whole, information }))
    }

    fn scores<'s>(&'s self, removal: Removal<'s>) -> Result<Box<dyn Scores + 's>> {
        Ok(Box::new(DifferencedScores {
            derivatives: self,
            removal,
            whole: self.evaluate(removal)?.score,
        }))
    }

    fn along<'s>(&'s self, basis: &'s Matrix) -> Box<dyn Derivatives + 's> {
        let (t, basis) = (self.t.clone(), &self.basis * basis);
        Box::new(ExternalDerivatives { equations: self.equations, t, basis })
    }

    fn accelerations(&self) -> Result<Option<Accelerations<'_>>> {
        Ok(None)
    }
}

/// The whole of the equations, from which what remains without a unit is subtracted.
struct Differenced<'a> {
    derivatives: &'a dyn Derivatives,
    whole: Evaluation,
    information: Matrix,
}

impl Contributions for Differenced<'_> {
    /// The observed information would cost two passes a coefficient, so the expected stands in.
    fn add(&self, rows: &[usize], kind: Information, sum: &mut Contribution) -> Result<()> {
        let rest = self.derivatives.evaluate(Removal::of(rows))?;
        let information = &self.information
            - self.derivatives.information(Removal::of(rows), Information::Expected)?;
        let score = &self.whole.score - rest.score;
        let adds_nothing = score.iter().chain(information.iter()).all(|&x| x == 0.0);
        sum.freedom = if adds_nothing { 0 } else { rows.len() };
        sum.score.copy_from_slice(score.as_slice());
        sum.dense = Some(information);
        sum.totals = self.whole.totals - rest.totals;
        sum.approximate = kind == Information::Observed;
        sum.residual = self.residual(0);
        Ok(())
    }

    fn residual(&self, _: usize) -> Residual {
        Residual { fitted: f64::NAN, pearson: f64::NAN, deviance: f64::NAN, leverage: None }
    }

    fn jacobian(&self) -> Result<&dyn WhitenedJacobian> {
        Err(Error::Undefined(NO_JACOBIAN))
    }
}

/// The score of the data that remain, from which their score without a cluster is subtracted.
struct DifferencedScores<'a> {
    derivatives: &'a dyn Derivatives,
    removal: Removal<'a>,
    whole: Vector,
}

impl Scores for DifferencedScores<'_> {
    fn add(&self, rows: &[usize], score: &mut [f64]) -> Result<()> {
        let mut both = [rows, self.removal.rows].concat();
        both.sort_unstable();
        both.dedup();
        let rest = self.derivatives.evaluate(Removal::of(&both))?.score;
        add_scaled(score, 1.0, (&self.whole - rest).as_slice());
        Ok(())
    }
}
