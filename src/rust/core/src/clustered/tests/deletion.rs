//! Each path of deletion from a model of sums over clusters, against a fit of the rest.

use crate::clustered::gee::{Correlation, Gee, Waves};
use crate::clustered::linear::LinearMixed;
use crate::clustered::rows::{RowSubset, SortedRows};
use crate::clustered::{
    ClusterModel, ClusterSums, EquationValues, Estimate, Extent, Inference, Outcomes, Report,
    Unknowns,
};
use crate::deletion::Paths;
use crate::effects::Effects;
use crate::error::Result;
use crate::fit::{Converged, Fit, Specification};
use crate::kernel::cone::Cone;
use crate::kernel::{add_scaled, distinct, falling_order, Control, Matrix, Rows, Vector, Work};
use crate::likelihood::glm::{BuiltinFamily, Link, VarianceFunction};
use crate::tests::*;
use crate::units::Units;

const SIZE: usize = 5;

/// Normal responses with an effect of this `spread` for each cluster.
fn clustered(clusters: usize, spread: f64) -> (Sample, Vec<usize>) {
    let rows = clusters * SIZE;
    let (mut sample, draws) = (Sample::counts(rows, 1), normal_matrix(rows, 2, &mut generator(2)));
    let labels: Vec<usize> = (0..rows).map(|row| row / SIZE).collect();
    let response = |row: usize| {
        sample.x[(row, 1)] + spread * draws[(labels[row], 0)] + draws[(row, 1)].powi(3)
    };
    sample.y = (0..rows).map(response).collect();
    (sample, labels)
}

fn without((sample, labels): &(Sample, Vec<usize>), rows: &[usize]) -> (Sample, Vec<usize>) {
    let kept = || (0..labels.len()).filter(|row| !rows.contains(row));
    let rest = Sample::new(
        sample.x.clone().remove_rows_at(rows),
        kept().map(|row| sample.y[row]).collect(),
    );
    let present = distinct(kept().map(|row| labels[row]));
    (rest, kept().map(|row| present.partition_point(|&label| label < labels[row])).collect())
}

type Make = for<'a> fn(&'a Sample, Vec<usize>) -> Box<dyn ClusterModel + 'a>;

fn fit<'a>(
    (sample, labels): &'a (Sample, Vec<usize>),
    make: Make,
    control: &'a Control,
) -> Converged<'a> {
    let equations = sample.glm(Link::Identity, VarianceFunction::Power(0.0));
    let model =
        Specification { equations, clusters: Some(make(sample, labels.clone())), panel: None };
    Fit::estimate(model, control).unwrap()
}

/// Compares some of the `units` with refits, and returns the paths that all of them took.
fn compare(data: &(Sample, Vec<usize>), make: Make, units: &Units, every: usize) -> Paths {
    let (control, variance) = (Control::default(), plain_variance(None));
    let full = fit(data, make, &control);
    let (results, paths) = test_without(&full, &variance, 1e-7, units);
    let size = |unit: &usize| results[*unit].iter().map(|x| x.change.abs()).sum::<f64>();
    let order = falling_order(&(0..units.count()).map(|unit| size(&unit)).collect::<Vec<_>>());
    for unit in order.iter().take(5).chain(order.iter().step_by(every)) {
        let rest = without(data, units.rows(unit));
        let refit = fit(&rest, make, &control);
        let own = test_without(&refit, &variance, 1e-7, &Units::from_groups([vec![]])).0;
        for (j, (found, wanted)) in results[*unit].iter().zip(&own[0]).enumerate() {
            let error = found.change - (full.moved() - refit.moved())[j];
            assert!(error.abs() < 1e-6 * size(unit) + 1e-10, "{unit}: {error}");
            assert!(
                (found.std_error / wanted.std_error - 1.0).abs() < 2e-5,
                "{found:?} {wanted:?}"
            );
        }
    }
    paths
}

fn mixed(sample: &Sample, labels: Vec<usize>) -> Box<dyn ClusterModel + '_> {
    let ones = &sample.x.as_slice()[..labels.len()];
    let effects = Effects::new(vec![labels], vec![ones], (&[0], &[1]), &[0.5]).unwrap();
    let outcomes = Outcomes { y: &sample.y, weights: None };
    Box::new(LinearMixed::new(outcomes, effects, true, Inference::Plain).unwrap())
}

fn gee_with(
    sample: &Sample,
    labels: Vec<usize>,
    correlation: Correlation,
) -> Box<dyn ClusterModel + '_> {
    let family = BuiltinFamily::new(Link::Identity, VarianceFunction::Power(0.0));
    let outcomes = Outcomes { y: &sample.y, weights: None };
    Box::new(Gee::new(outcomes, family, labels, correlation, true).unwrap())
}

fn gee(sample: &Sample, labels: Vec<usize>) -> Box<dyn ClusterModel + '_> {
    gee_with(sample, labels, Correlation::Exchangeable(0.2))
}

#[test]
fn deletion_estimates_the_components_again_by_every_path() {
    let data = clustered(200, 3.0);
    let sets = (0..200).map(|k| (SIZE * k..SIZE * (k + 1)).collect());
    let units = Units::from_groups(sets.chain([vec![3], (0..300).collect(), (0..970).collect()]));
    for make in [mixed, gee] {
        let paths = compare(&data, make, &units, 10);
        assert!(paths.series > 100 && paths.passes > 0 && paths.refits > 0, "{paths:?}");
    }
}

#[test]
fn a_wave_that_goes_with_its_cluster_changes_the_ranks_of_the_others() {
    let mut data = clustered(60, 3.0);
    let time = |row: usize| (2 * (row % SIZE)) as f64 + f64::from(row == 1);
    data.0.x.set_column(2, &Vector::from_fn(data.1.len(), |row, _| time(row)));
    let ranked: Make = |sample, labels| {
        let waves = Waves::Ranked(sample.x.column(2).iter().map(|&time| time as usize).collect());
        gee_with(sample, labels, Correlation::Autoregressive(0.3, waves))
    };
    compare(&data, ranked, &Units::from_groups([(0..SIZE).collect()]), 1);
}

/// Two-stage least squares, which has no unknowns.
struct TwoStage<'a>(&'a Sample);

struct CrossProducts {
    data: SortedRows,
    /// For each row: the instruments, the design, and the response.
    rows: Vec<f64>,
    unknowns: Unknowns,
}

const INSTRUMENTS: usize = 4;
const SIDES: usize = INSTRUMENTS + 4;

fn instruments(sample: &Sample, row: usize) -> [f64; INSTRUMENTS] {
    let (a, b) = (sample.x[(row, 1)], sample.x[(row, 2)]);
    [1.0, a.sin(), b, a.powi(3)]
}

impl ClusterModel for TwoStage<'_> {
    fn rows(&self) -> usize {
        self.0.y.len()
    }

    fn pass(&self) -> Work {
        Work::visits(self.rows() as f64)
    }

    fn sums(
        &self,
        control: &Control,
        subset: RowSubset,
        start: &Estimate,
    ) -> Result<Box<dyn ClusterSums>> {
        let outcomes = Outcomes { y: &self.0.y, weights: None };
        let data = SortedRows::new(control, subset, subset.rows, outcomes, &start.point)?;
        let sides = |(k, &row): (usize, &usize)| {
            [&instruments(self.0, row), data.design().row(k), &[data.y[k] - data.base[k]]].concat()
        };
        let rows = subset.rows.iter().enumerate().flat_map(sides).collect();
        let cone = Cone { free: 0, blocks: Vec::new() };
        let unknowns = Unknowns { cone, start: Vector::zeros(0), has_criterion: false, reach: 0.0 };
        Ok(Box::new(CrossProducts { data, rows, unknowns }))
    }
}

impl ClusterSums for CrossProducts {
    fn data(&self) -> &SortedRows {
        &self.data
    }

    fn unknowns(&self) -> &Unknowns {
        &self.unknowns
    }

    fn width(&self, _: Extent) -> usize {
        SIDES * SIDES
    }

    fn total(&self, _: &[f64], _: Extent) -> Vec<f64> {
        Rows::new(&self.rows, SIDES).gram(|_| 1.0).data.into()
    }

    fn subtract(&self, _: &[f64], _: Extent, positions: &[usize], sums: &mut [f64]) {
        let own = Rows::new(&self.rows, SIDES).gram(|k| f64::from(positions.contains(&k)));
        add_scaled(sums, -1.0, own.as_slice());
    }

    fn equations(&self, _: &[f64]) -> Option<EquationValues> {
        Some(EquationValues { criterion: f64::NAN, gradient: Vector::zeros(0), size: 1.0 })
    }

    fn report(&self, _: &[f64], _: Extent, sums: &[f64]) -> Option<Report> {
        let all = Matrix::from_column_slice(SIDES, SIDES, sums);
        let (first, crossed) = (
            all.view((0, 0), (INSTRUMENTS, INSTRUMENTS)),
            all.view((0, INSTRUMENTS), (INSTRUMENTS, 4)),
        );
        let projected = crossed.tr_mul(&first.try_inverse()?) * crossed;
        let covariance = projected.view((0, 0), (3, 3)).try_inverse()?;
        let point = self.data.point((&covariance * projected.view((0, 3), (3, 1))).as_slice());
        let estimate = Estimate { point, parameters: Vec::new() };
        Some(Report {
            estimate,
            components: Vec::new(),
            covariance: Some(covariance),
            df: f64::INFINITY,
        })
    }
}

#[test]
fn a_closed_form_needs_only_its_sums() {
    let (data, control) = (clustered(30, 1.0), Control::default());
    let (sample, make): (_, Make) = (&data.0, |sample, _| Box::new(TwoStage(sample)));
    let z = Matrix::from_fn(sample.y.len(), INSTRUMENTS, |row, j| instruments(sample, row)[j]);
    let fitted = &z * z.tr_mul(&z).lu().solve(&z.tr_mul(&sample.x)).unwrap();
    let wanted = fitted.tr_mul(&fitted).lu().solve(&fitted.tr_mul(&Vector::from(sample.y.clone())));
    assert_close(fit(&data, make, &control).moved(), &wanted.unwrap(), 1e-10);
    assert_eq!(compare(&data, make, &Units::from_labels(&data.1), 3).passes, 30);
}
