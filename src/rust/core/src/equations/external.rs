//! Estimating equations that only the caller can evaluate.
//!
//! A unit's contribution is the whole less what remains without it, and so costs a pass.

use super::standardized::Standardized;
use crate::error::{check_filled, check_finite, check_length, check_values, Error, Result};
use crate::interface::{
    BoxedEquations, Contribution, Contributions, Derivatives, Equations, Evaluation, Information,
    Objective, Properties, Removal, Residual, RowScores, Scale, Scores, Totals, WhitenedJacobian,
};
use crate::kernel::{add_scaled, distinct, Callback, Control, Matrix, Rows, Vector, Work};

const NO_JACOBIAN: &str = "its equations give only a score and an information, and no row of the \
    hat matrix";
const NO_NATURAL_SCALE: &str = "the invariant displacement moves along the natural parameter, \
    which its equations do not give; use another method";

/// The step for differences, in standard errors. Their error is then about 1e-9.
const STEP: f64 = 1e-4;
/// The least information that a difference of two such derivatives can show.
const RESOLUTION: f64 = 1e-7;
/// The work for a row when the caller evaluates it.
const ROW: Work = Work(2000.0);
/// A diagonal entry this much smaller than the rest of its column says nothing of a step's size.
const EMPTY_DIAGONAL: f64 = 1e-8;

/// What the caller's function is asked for.
enum Selector {
    /// The score, and then the deviance or NaN.
    Score = 0,
    /// The information, by columns.
    Information = 1,
    /// Each row's score, one after another.
    RowScores = 2,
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
    /// Whether it gives the score of each row.
    pub row_scores: bool,
    /// The variance of the score over the information.
    pub dispersion: f64,
}

/// Equations behind a [`Callback`] function.
///
/// The function takes the coefficients, then the weight left to the removed rows, then those rows
/// counted from 1. Its selector is 0 for the score and the deviance, 1 for the information, and 2
/// for the scores of the rows.
pub struct ExternalEquations<'a> {
    function: Callback<'a>,
    supplied: Supplied,
    origin: Vector,
    map: Matrix,
    /// The step for differences in each coordinate.
    steps: Vec<f64>,
    /// Present if the Jacobian is not symmetric.
    standardized: Option<Standardized>,
    /// Takes the caller's score to that in the coordinates.
    combination: Matrix,
}

impl<'a> ExternalEquations<'a> {
    /// The equations about `estimate`.
    pub fn new(function: Callback<'a>, estimate: &[f64], supplied: Supplied) -> Result<Self> {
        let p = estimate.len();
        check_filled("the estimate", p)?;
        check_filled("the rows", supplied.rows)?;
        check_finite("the estimate", estimate, p)?;
        check_values("the dispersion", &[supplied.dispersion], 1, |x| x > 0.0)?;
        let steps = estimate.iter().map(|x| 1e-7 * if *x == 0.0 { 1.0 } else { x.abs() }).collect();
        let (origin, map) = (Vector::from_column_slice(estimate), Matrix::identity(p, p));
        let combination = map.clone();
        let mut equations =
            Self { function, supplied, origin, map, steps, standardized: None, combination };
        equations.choose_steps()?;
        Ok(equations)
    }

    /// The same equations, for a Jacobian that need not be symmetric.
    ///
    /// Lengths are measured by the `covariance` of the estimate. Without one they are arbitrary,
    /// which is enough for finding the sandwich.
    pub fn standardized(mut self, covariance: Option<&[f64]>) -> Result<Self> {
        let p = self.dimension();
        let axes = match covariance {
            Some(entries) => {
                check_finite("the covariance", entries, p * p)?;
                let factor = Matrix::from_column_slice(p, p, entries).cholesky();
                factor.ok_or(Error::Singular { column: 0 })?.unpack()
            }
            None => Matrix::from_diagonal(&(Vector::from_column_slice(&self.steps) / STEP)),
        };
        // The Jacobian is most accurate along axes whose lengths are standard errors.
        (self.map, self.steps) = (axes.clone(), vec![STEP; p]);
        let jacobian =
            self.jacobian(&Vector::zeros(p), Removal::default(), self.supplied.information)?;
        let standardized = Standardized::new(&axes, &jacobian)?;
        self.map = Matrix::identity(p, p);
        self.steps = standardized.lengths().iter().map(|length| STEP / length).collect();
        self.combination = standardized.combination(&self.map);
        Ok(Self { standardized: Some(standardized), ..self })
    }

    fn call(
        &self,
        t: &Vector,
        removal: Removal,
        selector: Selector,
        length: usize,
    ) -> Result<Vec<f64>> {
        let mut input: Vec<f64> = (&self.origin + &self.map * t).data.into();
        input.push(removal.keep);
        input.extend(removal.rows.iter().map(|&row| (row + 1) as f64));
        let output = (self.function)(&input, selector as usize)?;
        check_length("the value of the model's function", output.len(), length)?;
        Ok(output)
    }

    fn evaluate_at(&self, t: &Vector, removal: Removal) -> Result<Evaluation> {
        let p = t.len();
        let output = self.call(t, removal, Selector::Score, p + 1)?;
        let given = &output[..p + usize::from(self.supplied.deviance)];
        Ok(Evaluation {
            is_valid: given.iter().all(|x| x.is_finite()),
            score: &self.combination * Vector::from_column_slice(&output[..p]),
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

    /// Minus the derivative of the score: the caller's if that `is_supplied`, or else by
    /// differences.
    fn jacobian(&self, t: &Vector, removal: Removal, is_supplied: bool) -> Result<Matrix> {
        let p = t.len();
        if is_supplied {
            let entries = self.call(t, removal, Selector::Information, p * p)?;
            return Ok(&self.combination * Matrix::from_vec(p, p, entries) * &self.map);
        }
        let columns = (0..p).map(|j| self.difference(t, removal, j)).collect::<Result<Vec<_>>>()?;
        Ok(Matrix::from_columns(&columns))
    }

    fn information(&self, t: &Vector, removal: Removal, kind: Information) -> Result<Matrix> {
        let is_expected = kind == Information::Expected;
        let is_supplied = self.supplied.information && (is_expected || self.standardized.is_some());
        let jacobian = self.jacobian(t, removal, is_supplied)?;
        Ok(match &self.standardized {
            Some(standardized) if is_expected => standardized.information(&self.map, &jacobian),
            None if is_expected || self.supplied.deviance => jacobian.symmetric_part(),
            _ => jacobian,
        })
    }

    /// Scales each step to its coordinate's standard error, which the step itself has to measure.
    fn choose_steps(&mut self) -> Result<()> {
        let origin = Vector::zeros(self.steps.len());
        for j in 0..self.steps.len() {
            for _ in 0..30 {
                let (step, column) =
                    (self.steps[j], self.difference(&origin, Removal::default(), j)?.abs());
                let curvature = if column[j] < EMPTY_DIAGONAL * column.amax() {
                    column.amax()
                } else {
                    column[j]
                };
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
            has_expected: self.supplied.information && self.standardized.is_none(),
            reported: Information::Expected,
            linear_score: false,
            symmetric: self.standardized.is_none(),
            has_unlisted_edges: true,
            independent_rows: false,
            local_contributions: false,
            local_scores: self.supplied.row_scores,
            exact_contributions: self.standardized.is_some(),
            resolution: RESOLUTION,
            pass: ROW * self.supplied.rows as f64,
            shared_pass: None,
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
        self.combination = map.tr_mul(&self.combination);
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

    fn objective(&self) -> Option<&dyn Objective> {
        self.supplied.deviance.then_some(self)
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
        let information = |kind| self.information(Removal::default(), kind);
        let jacobian =
            self.equations.standardized.as_ref().map(|_| information(Information::Observed));
        let (information, jacobian) = (information(Information::Expected)?, jacobian.transpose()?);
        Ok(Box::new(Differenced { derivatives: self, whole, information, jacobian }))
    }

    fn scores<'s>(&'s self, removal: Removal<'s>) -> Result<Box<dyn Scores + 's>> {
        let equations = self.equations;
        if equations.supplied.row_scores {
            let (n, p) = (equations.rows(), equations.dimension());
            let given = equations.call(&self.t, removal, Selector::RowScores, n * p)?;
            let map = equations.combination.tr_mul(&self.basis);
            return Ok(Box::new(RowScores(Rows::new(&given, p).times(&map))));
        }
        Ok(Box::new(DifferencedScores {
            derivatives: self,
            removal,
            whole: self.evaluate(removal)?.score,
        }))
    }

    fn jacobian(&self) -> Result<Box<dyn WhitenedJacobian + '_>> {
        Err(Error::Undefined(NO_JACOBIAN))
    }

    fn along<'s>(&'s self, basis: &'s Matrix) -> Box<dyn Derivatives + 's> {
        let (t, basis) = (self.t.clone(), &self.basis * basis);
        Box::new(ExternalDerivatives { equations: self.equations, t, basis })
    }
}

/// The whole of the equations, from which what remains without a unit is subtracted.
struct Differenced<'a> {
    derivatives: &'a dyn Derivatives,
    whole: Evaluation,
    information: Matrix,
    /// The observed information, if it is not symmetric.
    jacobian: Option<Matrix>,
}

impl Contributions for Differenced<'_> {
    /// The observed information would cost two passes a coefficient, so the expected stands in
    /// where it can.
    fn add(&self, rows: &[usize], kind: Information, sum: &mut Contribution) -> Result<()> {
        let rest = self.derivatives.evaluate(Removal::of(rows))?;
        let (whole, found) = match &self.jacobian {
            Some(jacobian) if kind == Information::Observed => (jacobian, kind),
            _ => (&self.information, Information::Expected),
        };
        let information = whole - self.derivatives.information(Removal::of(rows), found)?;
        let score = &self.whole.score - rest.score;
        let adds_nothing = score.iter().chain(information.iter()).all(|&x| x == 0.0);
        sum.df = if adds_nothing { 0 } else { rows.len() };
        sum.score.copy_from_slice(score.as_slice());
        sum.dense = Some(information);
        sum.totals = self.whole.totals - rest.totals;
        sum.approximate = found != kind;
        sum.residual = self.residual(0);
        Ok(())
    }

    fn residual(&self, _: usize) -> Residual {
        Residual { fitted: f64::NAN, pearson: f64::NAN, deviance: f64::NAN, leverage: None }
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
        let both = distinct([rows, self.removal.rows].concat());
        let rest = self.derivatives.evaluate(Removal::of(&both))?.score;
        add_scaled(score, 1.0, (&self.whole - rest).as_slice());
        Ok(())
    }
}
