//! Seeded panels, against least squares with a column for each effect.

use rand::Rng;

use super::counts::{components, Dropping};
use super::series::{Clustered, ScoreSeries};
use super::update::Update;
use super::{Effects, Factor, Given, Panel, Partition};
use crate::error::Error;
use crate::kernel::{sorted_eigen, Control, Matrix, Vector};
use crate::likelihood::glm::{BuiltinFamily, Link, VarianceFunction};
use crate::tests::{assert_close, generator, normal_matrix};

const ROWS: usize = 240;

/// The columns are the response, two regressors, two instruments for the second, and a slope.
struct Sample {
    columns: Matrix,
    weights: Vec<f64>,
    labels: Vec<Vec<usize>>,
    has_slope: bool,
    has_instruments: bool,
    zeros: Vec<f64>,
}

/// The generalized inverse of a matrix with no negative eigenvalue.
fn inverse(matrix: Matrix) -> Matrix {
    let (values, axes) = sorted_eigen(matrix);
    let inverted = values.map(|value| if value > 1e-9 { value.recip() } else { 0.0 });
    &axes * Matrix::from_diagonal(&inverted) * axes.transpose()
}

fn hat(design: &Matrix) -> Matrix {
    design * inverse(design.tr_mul(design)) * design.transpose()
}

impl Sample {
    /// The seed also chooses how many factors there are, and whether it has slopes or instruments.
    fn new(seed: u64) -> Self {
        let mut rng = generator(seed);
        let mut columns = normal_matrix(ROWS, 6, &mut rng);
        let instrumented = columns.column(2) + columns.column(3) + columns.column(4);
        columns.set_column(2, &instrumented);
        let counts = [&[][..], &[5], &[40], &[40, 6], &[30, 12, 4]][seed as usize % 5];
        let mut labels = |count: usize| {
            (0..ROWS).map(|row| if row < count { row } else { rng.gen_range(0..count) }).collect()
        };
        Self {
            labels: counts.iter().map(|&count| labels(count)).collect(),
            weights: (0..ROWS).map(|_| rng.gen_range(0.5..2.0)).collect(),
            has_slope: seed % 3 == 1,
            has_instruments: seed % 2 == 1,
            zeros: vec![0.0; ROWS],
            columns,
        }
    }

    fn column(&self, k: usize) -> &[f64] {
        &self.columns.as_slice()[k * ROWS..][..ROWS]
    }

    fn panel(&self, family: Option<BuiltinFamily>, most_bytes: f64) -> Panel<'_> {
        let factor = |(k, labels): (usize, &Vec<usize>)| Factor {
            labels: labels.clone(),
            has_intercept: true,
            slopes: Vec::from_iter((self.has_slope && k == 0).then(|| self.column(5))),
        };
        let instruments = if self.has_instruments { 3..5 } else { 0..0 };
        let given = Given {
            effects: Effects::new(self.labels.iter().enumerate().map(factor).collect(), ROWS)
                .unwrap(),
            regressors: vec![self.column(1), self.column(2)],
            endogenous: Vec::from_iter(self.has_instruments.then_some(1)),
            excluded: instruments.map(|k| self.column(k)).collect(),
            y: self.column(0),
            eta: &self.zeros,
            weights: Some(&self.weights),
            family,
            drops_singletons: false,
            drops_infinite: false,
            most_bytes,
        };
        Panel::new(given, &Control::default()).unwrap()
    }

    /// Some `columns`, and then one for each effect, times the roots of some `weights`.
    fn design(&self, columns: &[usize], weights: &[f64]) -> Matrix {
        let mut all: Vec<f64> = columns.iter().flat_map(|&k| self.column(k)).copied().collect();
        for (k, labels) in self.labels.iter().enumerate() {
            for level in 0..=*labels.iter().max().unwrap() {
                let dummy = labels.iter().map(|&label| f64::from(label == level));
                all.extend(dummy.clone());
                if self.has_slope && k == 0 {
                    all.extend(dummy.zip(self.column(5)).map(|(x, slope)| x * slope));
                }
            }
        }
        Matrix::from_vec(ROWS, all.len() / ROWS, all)
            .map_with_location(|row, _, x| x * weights[row].sqrt())
    }

    fn weights_without(&self, gone: &[usize]) -> Vec<f64> {
        (0..ROWS).map(|row| if gone.contains(&row) { 0.0 } else { self.weights[row] }).collect()
    }

    /// The two coefficients without some rows, and each row's score for the second.
    fn refit(&self, gone: &[usize]) -> (Vector, Vector) {
        let weights = self.weights_without(gone);
        let (x, y) = (self.design(&[1, 2], &weights), self.design(&[0], &weights));
        let predicted = match self.has_instruments {
            true => hat(&self.design(&[1, 3, 4], &weights)) * &x,
            false => x.clone(),
        };
        let solver = inverse(predicted.tr_mul(&predicted)) * predicted.transpose();
        let beta = &solver * y.column(0);
        let residuals = y.column(0) - x * &beta;
        (beta.rows(0, 2).into(), solver.row(1).transpose().component_mul(&residuals))
    }

    /// A row, a few rows, and perhaps a whole level of each factor.
    fn units(&self) -> Vec<Vec<usize>> {
        let level = |labels: &Vec<usize>| (0..ROWS).filter(|&row| labels[row] == 1).collect();
        [vec![77], vec![3, 50, 51, 120, 200]]
            .into_iter()
            .chain(self.labels.iter().map(level))
            .collect()
    }
}

fn coefficients(panel: &Panel, shift: &Vector) -> Vector {
    &panel.to_coefficients * (&panel.moved + shift)
}

#[test]
fn an_update_and_a_refit_are_the_fit_of_the_rest() {
    let control = Control::default();
    for sample in (0..30).map(Sample::new) {
        // The second is too small to factor anything, so conjugate gradients go unguided.
        let (panel, unfactored) = (sample.panel(None, 1e9), sample.panel(None, 0.0));
        for gone in sample.units() {
            let (wanted, factored) = (sample.refit(&gone).0, panel.factored(&control).unwrap());
            let update = Update::new(&panel.full, factored, panel.layout, &gone).unwrap();
            assert_close(&coefficients(&panel, &update.solution.coefficients), &wanted, 1e-7);
            for panel in [&panel, &unfactored] {
                let refit = panel.refit(&control, &gone, None, false).unwrap().unwrap();
                assert_close(&coefficients(panel, &refit.coefficients), &wanted, 1e-7);
            }
        }
    }
}

#[test]
fn the_series_of_squared_scores_is_within_its_bound() {
    let (control, mut closest) = (Control::default(), f64::INFINITY);
    for sample in (0..30).map(Sample::new) {
        let (panel, crossed) = (sample.panel(None, 1e9), (0..ROWS).map(|row| row % 17).collect());
        let (factored, gradient) =
            (panel.factored(&control).unwrap(), panel.to_coefficients.rows(1, 1).transpose());
        let nested = sample.labels.first().map(|labels| labels.iter().map(|x| x / 2).collect());
        for labels in [None, Some(crossed), nested] {
            let clusters = labels.map(|labels| Partition::new(labels, ROWS).unwrap());
            let data = Clustered { full: &panel.full, factored, clusters: clusters.as_ref() };
            let series = ScoreSeries::new(data, &panel.full.solution.form.along(&gradient));
            for gone in sample.units() {
                let update = Update::new(&panel.full, factored, panel.layout, &gone).unwrap();
                let form = update.solution.form.along(&gradient);
                let ([sum, error], scores) =
                    (series.at(data, &update, &gone, &form), sample.refit(&gone).1);
                let summed = clusters.as_ref().map(|x| Vector::from(x.sums(|row| scores[row])));
                let wanted = summed.unwrap_or(scores).norm_squared();
                assert!((sum - wanted).abs() <= error + 1e-7 * wanted);
                closest = closest.min(error / wanted);
            }
        }
    }
    assert!(closest < 1e-5);
}

#[test]
fn leverages_are_those_with_a_column_for_each_effect() {
    for sample in (0..30).step_by(2).map(Sample::new) {
        let found = sample.panel(None, 1e9).leverages(&Control::default()).unwrap();
        let wanted = hat(&sample.design(&[1, 2], &sample.weights)).diagonal();
        assert_close(&Vector::from(found), &wanted, 1e-7);
    }
    let refusal = Sample::new(4).panel(None, 1e3).leverages(&Control::default());
    assert!(matches!(refusal, Err(Error::Entangled { effects: 16, .. })));
}

#[test]
fn scoring_finds_the_poisson_fit_of_the_rest() {
    let family = BuiltinFamily::new(Link::Log, VarianceFunction::Power(1.0));
    for mut sample in [0, 2, 6, 8, 14].map(Sample::new) {
        sample.columns.column_mut(0).apply(|y| *y = y.abs().ceil());
        let panel = sample.panel(Some(family), 1e9);
        for gone in sample.units() {
            let (x, prior) = (sample.design(&[1, 2], &[1.0; ROWS]), sample.weights_without(&gone));
            let mut beta = Vector::zeros(x.ncols());
            for _ in 0..12 {
                let mean = (&x * &beta).map(f64::exp);
                let weighted = x.map_with_location(|row, _, x| x * prior[row] * mean[row]);
                let residuals = (sample.columns.column(0) - &mean).component_div(&mean);
                beta += inverse(x.tr_mul(&weighted)) * weighted.tr_mul(&residuals);
            }
            let refit =
                panel.refit(&Control::default(), &gone, Some(1e-9), false).unwrap().unwrap();
            assert_close(&coefficients(&panel, &refit.coefficients), &beta.rows(0, 2).into(), 1e-6);
        }
    }
}

#[test]
fn singletons_go_in_a_chain_and_components_are_counted() {
    // A ring of six rows, and a square of four.
    let labels = [vec![0, 0, 1, 1, 2, 2, 3, 3, 4, 4], vec![0, 1, 1, 2, 2, 0, 3, 4, 3, 4]];
    let factor = |labels| Factor { labels, has_intercept: true, slopes: Vec::new() };
    let effects = Effects::new(labels.map(factor).into(), 10).unwrap();
    assert_eq!(Dropping::new(true, None).with_dropped(&effects, &[2]), [0, 1, 2, 3, 4, 5]);
    let ends = vec![0.0, -1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0];
    assert_eq!(Dropping::new(false, Some(ends)).with_dropped(&effects, &[0]), [0, 1]);
    let levels = [0, 1].map(|k| &effects.factors[k].levels);
    let counts = [&[][..], &[2], &[0, 3], &[6, 7, 8, 9]].map(|gone| components(levels, gone));
    assert_eq!(counts, [2, 2, 3, 1]);
}
