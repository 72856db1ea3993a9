//! The tests of some targets in one panel: after an update, by series, or after a refit.

use rayon::prelude::*;

use super::convention::{Convention, Corrections, Counter, Kind};
use super::model::{Panel, Refit};
use super::series::{Clustered, ScoreSeries};
use super::solution::{FirstStage, Form, Solution};
use super::update::Update;
use super::variance::{unscaled, wald_f};
use crate::error::Result;
use crate::kernel::{least_eigenvalue, whitener, Control, Matrix, Vector, Work};

/// The relative error allowed in a variance, which is half of that promised in its root.
const TOLERANCE: f64 = 1e-4;
/// A covariance whose eigenvalues keep this share of the full fit's needs no clipping.
const POSITIVE: f64 = 0.01;

/// What a fit would report.
pub(crate) struct Tests {
    /// The variance of each target, and its degrees of freedom.
    pub targets: Vec<[f64; 2]>,
    /// The least F of the excluded instruments; NaN if there is none.
    pub first_stage_f: f64,
}

/// The series of a whole covariance, from the variances of its axes and of their sums in pairs.
struct MatrixSeries {
    /// The combinations that are uncorrelated in the fit of all the data.
    axes: Matrix,
    /// For each pair, and each clustering.
    series: Vec<Vec<ScoreSeries>>,
}

fn pairs(count: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..count).flat_map(|k| (0..=k).map(move |j| (j, k)))
}

fn sum_of(axes: &Matrix, (j, k): (usize, usize)) -> Matrix {
    axes.columns(j, 1) + axes.columns(k, 1) * f64::from(j != k)
}

/// The series that one panel's tests need.
#[derive(Default)]
struct AllSeries {
    targets: Vec<Vec<ScoreSeries>>,
    /// Of the coefficients, if their covariance may be clipped.
    whole: Option<MatrixSeries>,
    first_stages: Vec<MatrixSeries>,
}

/// The least of some numbers; NaN if there is none, or if any is.
fn least(values: impl Iterator<Item = f64>) -> f64 {
    values.reduce(|a, b| if b < a || b.is_nan() { b } else { a }).unwrap_or(f64::NAN)
}

/// Gives the tests of one panel under one convention.
pub(crate) struct Tester<'a> {
    panel: &'a Panel<'a>,
    control: &'a Control,
    counter: Counter<'a>,
    /// The rank of the full fit's effects, if it is wanted.
    rank: Option<usize>,
    series: Option<AllSeries>,
}

impl<'a> Tester<'a> {
    pub fn new(panel: &'a Panel<'a>, control: &'a Control, convention: &'a Convention) -> Self {
        let counter = Counter::new(convention, panel.effects(), panel.rows());
        Self { panel, control, counter, rank: None, series: None }
    }

    pub(super) fn convention(&self) -> &Convention {
        self.counter.convention
    }

    fn is_robust(&self) -> bool {
        !matches!(self.convention().kind, Kind::Residual | Kind::Likelihood { .. })
    }

    fn clusterings(&self) -> Result<Vec<Clustered<'_>>> {
        let (full, factored) = (&self.panel.full, self.panel.factored(self.control)?);
        let clustered = |clusters| Clustered { full, factored, clusters };
        Ok(match self.convention().kind {
            Kind::Clusters => {
                self.convention().clusterings.iter().map(|x| clustered(Some(&x.0))).collect()
            }
            _ => vec![clustered(None)],
        })
    }

    fn first_stages(&self, solution: &Solution, gram: &Matrix) -> Vec<FirstStage> {
        solution.first_stages(self.panel.layout, gram, &self.panel.endogenous)
    }

    /// Makes ready to test after updates, unless that takes more than the `allowed` work. The
    /// `gradients` are the targets' in the fit of all the data.
    pub(super) fn prepare(&mut self, gradients: &Matrix, allowed: Work) -> Result<bool> {
        let (panel, layout) = (self.panel, self.panel.layout);
        let factored = panel.factored(self.control)?;
        self.rank = self.counter.wants_rank().then(|| factored.rank(&panel.full.projection));
        if !self.is_robust() {
            return Ok(true);
        }
        let (clusterings, may_be_clipped) =
            (self.clusterings()?, self.convention().may_be_clipped());
        let count = gradients.ncols()
            + layout.endogenous * pairs(layout.excluded).count()
            + pairs(if may_be_clipped { layout.regressors() } else { 0 }).count();
        let costs = clusterings.iter().map(|data| data.cost());
        let (work, held) = costs.fold((Work::NONE, 0.0), |a, b| (a.0 + b.0, a.1 + b.1));
        if work * count as f64 > allowed || panel.allow_bytes(8.0 * held * count as f64).is_err() {
            return Ok(false);
        }
        let Some(full) = panel.refit(self.control, &[], None, false)? else { return Ok(false) };
        let solution = &panel.full.solution;
        let of = |form: Form| {
            self.control.check()?;
            Ok(clusterings.par_iter().map(|&data| ScoreSeries::new(data, &form)).collect())
        };
        let of_matrix = |basis: &Matrix, form: &Form| -> Result<Option<MatrixSeries>> {
            let spread = panel.spread(self.control, (&self.counter, &[]), &full, (basis, form))?;
            let Some(axes) = whitener(spread.covariance) else { return Ok(None) };
            let all: Vec<_> = pairs(axes.ncols()).collect();
            let series = all
                .into_par_iter()
                .map(|pair| of(form.along(&sum_of(&axes, pair))))
                .collect::<Result<_>>()?;
            Ok(Some(MatrixSeries { axes, series }))
        };
        let mut series = AllSeries::default();
        if may_be_clipped {
            let Some(whole) = of_matrix(&solution.basis, &solution.form)? else { return Ok(false) };
            series.whole = Some(whole);
        }
        for stage in self.first_stages(solution, &panel.full.gram) {
            let basis = solution.instruments().unwrap_or(&solution.basis);
            let Some(found) = of_matrix(basis, &stage.form)? else { return Ok(false) };
            series.first_stages.push(found);
        }
        let of_target = |k: usize| of(solution.form.along(&gradients.columns(k, 1).into()));
        series.targets =
            (0..gradients.ncols()).into_par_iter().map(of_target).collect::<Result<_>>()?;
        self.series = Some(series);
        Ok(true)
    }

    /// Those after an `update` without the rows that have `gone`, unless a series is not accurate.
    pub(super) fn updated(
        &self,
        update: &Update,
        gone: &[usize],
        gradients: &Matrix,
    ) -> Result<Option<Tests>> {
        let (Update { solution, gram, .. }, clusterings) = (update, self.clusterings()?);
        let corrections = |basis: &Matrix, form: &Form| {
            let rank = self.rank.map(|rank| rank.saturating_sub(update.lost_rank));
            self.counter.corrections(gone, basis.ncols(), form.squares(gram), rank)
        };
        let variance = |series: &[ScoreSeries],
                        form: Form,
                        Corrections { factors, .. }: &Corrections| {
            let each =
                series.iter().zip(&clusterings).map(|(x, &data)| x.at(data, update, gone, &form));
            let [sum, error] = each
                .zip(factors)
                .fold([0.0; 2], |a, (b, x)| [a[0] + x * b[0], a[1] + x.abs() * b[1]]);
            (error <= TOLERANCE * sum).then_some(sum)
        };
        let matrix = |MatrixSeries { axes, series }: &MatrixSeries,
                      form: &Form,
                      corrections: &Corrections| {
            let mut matrix = Matrix::zeros(axes.ncols(), axes.ncols());
            for (pair, series) in pairs(axes.ncols()).zip(series) {
                matrix[pair] = variance(series, form.along(&sum_of(axes, pair)), corrections)?;
            }
            for (j, k) in pairs(axes.ncols()).filter(|(j, k)| j != k) {
                matrix[(j, k)] = 0.5 * (matrix[(j, k)] - matrix[(j, j)] - matrix[(k, k)]);
                matrix[(k, j)] = matrix[(j, k)];
            }
            Some(matrix)
        };
        let own = corrections(&solution.basis, &solution.form);
        let target = |k: usize| {
            let form = solution.form.along(&gradients.columns(k, 1).into());
            let found = match &self.series {
                Some(series) => variance(&series.targets[k], form, &own)?,
                None => unscaled(&form, gram)[0] * own.factors[0],
            };
            Some([found, own.df])
        };
        let first_stage = |(k, FirstStage { form, coefficients }): (usize, FirstStage)| {
            let own = corrections(solution.instruments()?, &form);
            Some(match self.series.as_ref().map(|series| &series.first_stages[k]) {
                Some(series) => {
                    wald_f(&series.axes.tr_mul(&coefficients), matrix(series, &form, &own)?)
                }
                None => wald_f(&coefficients, unscaled(&form, gram) * own.factors[0]),
            })
        };
        let tests = || {
            if let Some(whole) = self.series.as_ref().and_then(|series| series.whole.as_ref()) {
                matrix(whole, &solution.form, &own)
                    .filter(|x| least_eigenvalue(x.clone()) > POSITIVE)?;
            }
            let stages = self.first_stages(solution, gram).into_iter().enumerate();
            let each: Vec<f64> = stages.map(first_stage).collect::<Option<_>>()?;
            let targets = (0..gradients.ncols()).map(target).collect::<Option<_>>()?;
            Some(Tests { targets, first_stage_f: least(each.into_iter()) })
        };
        Ok(tests())
    }

    /// Those of a `refit` without the rows that have `gone`.
    pub(super) fn refitted(
        &self,
        refit: &Refit,
        gone: &[usize],
        gradients: &Matrix,
    ) -> Result<Tests> {
        let (panel, solution) = (self.panel, &refit.state.solution);
        let spread =
            |basis, form| panel.spread(self.control, (&self.counter, gone), refit, (basis, form));
        let stages = self.first_stages(solution, &refit.state.gram);
        let mut own = spread(&solution.basis, &solution.form)?;
        if self.convention().may_be_clipped() {
            own.covariance = panel.clipped(own.covariance, solution.lost.as_ref());
        }
        let mut each = Vec::new();
        for (FirstStage { form, coefficients }, basis) in
            stages.iter().zip(solution.instruments().into_iter().cycle())
        {
            each.push(wald_f(coefficients, spread(basis, form)?.covariance));
        }
        let targets = gradients.column_iter().map(|x| own.of(&Vector::from(x))).collect();
        Ok(Tests { targets, first_stage_f: least(each.into_iter()) })
    }
}
