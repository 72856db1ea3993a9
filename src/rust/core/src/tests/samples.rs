//! Seeded data, their equations, and refits that share no code with the crate.

use rand::{Rng, SeedableRng};
use rand_distr::{Poisson, StandardNormal};
use rand_pcg::Pcg64;

use crate::deletion::influence::{influence_table, Request};
use crate::deletion::results::by_unit;
use crate::deletion::{with_deleter, Deletion, Paths, Test, TestResult};
use crate::equations::regression::Regression;
use crate::fit::targets::Targets;
use crate::fit::{Converged, Fit, Specification};
use crate::inference::sandwich::Sandwich;
use crate::inference::variance::{DfRule, Variance};
use crate::interface::{BoxedEquations, BoxedLikelihood};
use crate::kernel::{Control, Matrix, Vector};
use crate::likelihood::glm::{BuiltinFamily, Family, Glm, Link, VarianceFunction};
use crate::predictor::{Column, Linear};
use crate::status::Status;
use crate::table::Table;
use crate::units::Units;

/// A design and a response. Its equations start from coefficients of 0.
pub struct Sample {
    pub x: Matrix,
    pub y: Vec<f64>,
    pub base: Vec<f64>,
}

pub fn generator(seed: u64) -> Pcg64 {
    Pcg64::seed_from_u64(seed)
}

pub fn normal_matrix(rows: usize, columns: usize, rng: &mut Pcg64) -> Matrix {
    Matrix::from_fn(rows, columns, |_, _| rng.sample(StandardNormal))
}

impl Sample {
    pub fn new(x: Matrix, y: Vec<f64>) -> Self {
        Self { base: vec![0.0; x.nrows()], x, y }
    }

    /// An intercept and two covariates, with a response drawn from the linear predictor.
    pub fn drawn(rows: usize, seed: u64, draw: impl Fn(f64, &mut Pcg64) -> f64) -> Self {
        let mut rng = generator(seed);
        let x = normal_matrix(rows, 2, &mut rng).insert_column(0, 1.0);
        let y = x.row_iter().map(|row| draw(0.2 + 0.5 * row[1] - 0.3 * row[2], &mut rng)).collect();
        Self::new(x, y)
    }

    pub fn counts(rows: usize, seed: u64) -> Self {
        Self::drawn(rows, seed, |eta, rng| rng.sample(Poisson::new(eta.exp()).unwrap()))
    }

    pub fn binary(rows: usize, seed: u64) -> Self {
        Self::drawn(rows, seed, |eta, rng| f64::from(rng.gen_bool(1.0 / (1.0 + (-eta).exp()))))
    }

    pub fn columns(&self) -> Vec<Column<'_>> {
        self.x.as_slice().chunks(self.x.nrows()).map(Column::Values).collect()
    }

    pub fn equations<'a>(&'a self, likelihood: BoxedLikelihood<'a>) -> BoxedEquations<'a> {
        let predictor = Linear::new(&self.base, &self.columns()).unwrap();
        Box::new(Regression::new(Box::new(predictor), likelihood).unwrap())
    }

    pub fn glm(&self, link: Link, variance: VarianceFunction) -> BoxedEquations<'_> {
        let family = Family::Builtin(BuiltinFamily::new(link, variance));
        self.equations(Box::new(Glm::new(family, &self.y, None).unwrap()))
    }

    pub fn poisson(&self) -> BoxedEquations<'_> {
        self.glm(Link::Log, VarianceFunction::Power(1.0))
    }

    pub fn logistic(&self) -> BoxedEquations<'_> {
        self.glm(Link::Logit, VarianceFunction::Binomial)
    }

    /// Pearson's statistic of the Poisson model at `beta`, without some rows.
    pub fn poisson_chisq(&self, beta: &Vector, without: &[usize]) -> f64 {
        let (mean, kept) = (
            (&self.x * beta).map(f64::exp),
            (0..self.y.len()).filter(|row| !without.contains(row)),
        );
        kept.map(|row| (self.y[row] - mean[row]).powi(2) / mean[row]).sum()
    }

    /// The Poisson estimate without some rows, and its covariance, by plain Newton steps.
    pub fn poisson_refit(&self, without: &[usize]) -> (Vector, Matrix) {
        let x = self.x.clone().remove_rows_at(without);
        let y = Vector::from_column_slice(&self.y).remove_rows_at(without);
        let (mut beta, mut covariance) = (Vector::zeros(x.ncols()), Matrix::zeros(0, 0));
        for _ in 0..30 {
            let mean = (&x * &beta).map(f64::exp);
            let weighted = Matrix::from_fn(x.nrows(), x.ncols(), |i, j| mean[i] * x[(i, j)]);
            covariance = x.tr_mul(&weighted).try_inverse().unwrap();
            beta += &covariance * x.tr_mul(&(&y - mean));
        }
        (beta, covariance)
    }
}

pub fn estimate<'a>(equations: BoxedEquations<'a>, control: &'a Control) -> Converged<'a> {
    Fit::estimate(Specification::of_boxed(equations), control).unwrap()
}

/// The maximum of a concave function, by Newton steps with central differences.
pub fn maximum_of(log_likelihood: impl Fn(&Vector) -> f64, p: usize) -> Vector {
    let slope = |f: &dyn Fn(&Vector) -> f64, at: &Vector, j: usize, step: f64| {
        let shift = Vector::from_fn(p, |k, _| if k == j { step } else { 0.0 });
        (f(&(at + &shift)) - f(&(at - &shift))) / (2.0 * step)
    };
    let mut beta = Vector::zeros(p);
    for _ in 0..25 {
        let score = Vector::from_fn(p, |j, _| slope(&log_likelihood, &beta, j, 1e-5));
        let hessian = Matrix::from_fn(p, p, |j, k| {
            slope(&|at| slope(&log_likelihood, at, j, 1e-3), &beta, k, 1e-3)
        });
        let step = hessian.lu().solve(&score).unwrap();
        beta -= &step / step.norm().max(1.0);
    }
    beta
}

/// The change in every coefficient without each unit.
pub struct Deleted {
    pub changes: Matrix,
    pub statuses: Vec<Status>,
    pub paths: Paths,
}

pub fn delete(deletion: Deletion, units: &Units) -> Deleted {
    let terms: Vec<usize> = (0..deletion.fit().coefficients()).collect();
    let targets = Targets::of_terms(deletion.fit(), &terms).unwrap();
    let (mut changes, mut codes) =
        (Matrix::zeros(units.count(), terms.len()), vec![0; units.count()]);
    let columns = changes.as_mut_slice().chunks_mut(units.count()).collect();
    let table = Table::new(columns, &mut codes, f64::NAN).unwrap();
    let request = Request { dispersion: 1.0, measures: &[], targets: &targets, components: 0 };
    let paths = influence_table(deletion, units, &request, &table).unwrap().0;
    drop(table);
    let statuses = codes.into_iter().map(|code| Status::ALL[code as usize - 1]).collect();
    Deleted { changes, statuses, paths }
}

impl Deleted {
    pub fn change(&self, unit: usize) -> Vector {
        self.changes.row(unit).transpose()
    }
}

#[track_caller]
pub fn assert_close(found: &Vector, wanted: &Vector, tolerance: f64) {
    assert!((found - wanted).norm() <= tolerance, "{found} is not {wanted}");
}

/// Exact deletion, to this `tolerance`.
pub fn delete_exactly(fit: &Converged, tolerance: f64, units: &Units) -> Deleted {
    with_deleter(fit, |deleter| Ok(delete(Deletion::Exact(deleter, tolerance), units))).unwrap()
}

/// The inverse information, or else a `sandwich`, at dispersion 1.
pub fn plain_variance(sandwich: Option<Sandwich>) -> Variance {
    Variance {
        sandwich,
        dispersion: Some(1.0),
        residual_df: 1e6,
        design: None,
        df_rule: DfRule::Fixed,
        is_inflated: false,
        convention: None,
    }
}

/// The tests of every coefficient without each unit, and the paths that led to them.
pub fn test_without(
    fit: &Converged,
    variance: &Variance,
    tolerance: f64,
    units: &Units,
) -> (Vec<Vec<TestResult>>, Paths) {
    let terms: Vec<usize> = (0..fit.coefficients()).collect();
    let (targets, mut paths) = (&Targets::of_terms(fit, &terms).unwrap(), Paths::default());
    let results = with_deleter(fit, |deleter| {
        by_unit(units.count(), |keep| {
            paths =
                deleter.tests(units, tolerance, Test { targets, variance }, &|units, all| {
                    keep(units, all.chunks(terms.len()).map(<[_]>::to_vec).collect())
                })?;
            Ok(paths)
        })
    });
    (results.unwrap(), paths)
}

/// An intercept and one covariate.
pub fn on_a_line(x: &[f64], y: &[f64]) -> Sample {
    Sample::new(Matrix::from_column_slice(x.len(), 1, x).insert_column(0, 1.0), y.to_vec())
}

/// Rows 0 and 1 have a coefficient of their own, and are fitted very badly. Without the first, one
/// step throws the second so far that its score is 0, although the data are then separated.
pub fn thrown() -> Sample {
    let mut sample = Sample::binary(200, 11);
    sample.x.set_column(2, &Vector::from_fn(200, |row, _| f64::from(row < 2)));
    sample.y[..2].copy_from_slice(&[1.0, 0.0]);
    sample.base[..2].copy_from_slice(&[-5.0, 5.0]);
    sample
}
