//! Data on which a shortcut would give a wrong answer, were it not refused.

use crate::deletion::by_series::SeriesSolver;
use crate::deletion::displacement::displacement_table;
use crate::deletion::iteration::Iteration;
use crate::deletion::linearization::with_linearization;
use crate::deletion::method::{with_deleter, Deletion};
use crate::deletion::results::Batch;
use crate::equations::regression::Regression;
use crate::error::{Error, Result};
use crate::inference::sandwich::{Clusters, Correction, Sandwich};
use crate::inference::variance::Variance;
use crate::interface::{BoxedEquations, Information, Model, Removal, Totals};
use crate::kernel::probe::axis;
use crate::kernel::{falling_order, Control, Matrix, Rows, Vector, Work};
use crate::likelihood::glm::{BuiltinFamily, Custom, Family, Glm, Link, VarianceFunction};
use crate::likelihood::independent::{Counts, Distribution, Independent, Ordinal};
use crate::predictor::{ExternalMean, Linear};
use crate::series::{Approximation, Budget, Orders, Purpose, Query};
use crate::status::Status;
use crate::table::Table;
use crate::tests::*;
use crate::units::Units;

fn least_squares(sample: &Sample) -> BoxedEquations<'_> {
    sample.glm(Link::Identity, VarianceFunction::Power(0.0))
}

/// Counts on covariates with long tails, so that some units move the estimate far.
fn long_tailed(rows: usize) -> Sample {
    let mut sample = Sample::counts(rows, 7);
    sample.x.columns_range_mut(1..).apply(|x| *x = 0.2 * x.powi(3));
    sample
}

#[test]
fn every_unit_meets_its_tolerance_when_some_are_beyond_the_series() {
    let (control, rows) = (Control::default(), 400);
    let sample = long_tailed(rows);
    let fit = estimate(sample.poisson(), &control);
    let variance =
        Variance { dispersion: None, residual_df: (rows - 3) as f64, ..plain_variance(None) };
    let (results, paths) = test_without(&fit, &variance, 1e-7, &Units::Rows(rows));
    assert!(paths.series > 0 && paths.passes > 0 && paths.variance_passes > 0, "{paths:?}");
    for (row, results) in results.iter().enumerate() {
        let (refit, covariance) = sample.poisson_refit(&[row]);
        let found = Vector::from_iterator(3, results.iter().map(|x| x.change));
        let wanted = fit.root() * (fit.moved() - &refit);
        assert_close(&(fit.root() * found), &wanted, 1e-7 * wanted.norm() + 1e-12);
        let dispersion = sample.poisson_chisq(&refit, &[row]) / (rows - 4) as f64;
        for (j, found) in results.iter().enumerate() {
            assert!(
                (found.std_error / (dispersion * covariance[(j, j)]).sqrt() - 1.0).abs() < 5e-5
            );
        }
    }
}

#[test]
fn the_fall_in_chi_squared_is_accurate_at_a_loose_tolerance() {
    let (control, sample) = (Control::default(), long_tailed(40));
    let fit = estimate(sample.poisson(), &control);
    let falls = with_deleter(&fit, |deleter| {
        Deletion::Exact(deleter, 1e-2).collect(&Units::Rows(40), |batch| Ok(batch.results.clone()))
    });
    for (row, found) in falls.unwrap().into_iter().enumerate() {
        let wanted = sample.poisson_chisq(fit.moved(), &[])
            - sample.poisson_chisq(&sample.poisson_refit(&[row]).0, &[row]);
        assert!(
            (found.fall.chisq - wanted).abs() < 2e-5 * wanted.abs().max(found.distance),
            "{row}"
        );
    }
}

#[test]
fn a_gross_outlier_leaves_an_accurate_standard_error() {
    let (control, mut sample) = (Control::default(), Sample::counts(60, 8));
    for (size, is_linear) in [(1e5, false), (1e9, true)] {
        sample.y[0] = size;
        sample.x[(0, 1)] = 0.0;
        let rest = Sample::new(sample.x.clone().remove_row(0), sample.y[1..].to_vec());
        let test = |sample: &Sample, rows: Vec<usize>| {
            let equations = if is_linear { least_squares(sample) } else { sample.poisson() };
            let variance = Variance {
                dispersion: None,
                residual_df: (sample.y.len() - 3) as f64,
                ..plain_variance(None)
            };
            test_without(
                &estimate(equations, &control),
                &variance,
                1e-3,
                &Units::from_groups([rows]),
            )
            .0[0][1]
        };
        let (found, wanted) = (test(&sample, vec![0]), test(&rest, vec![]));
        assert!((found.std_error / wanted.std_error - 1.0).abs() < 1e-6, "{found:?} {wanted:?}");
    }
}

#[test]
fn a_leverage_of_nearly_one_keeps_its_digits_and_its_coefficient() {
    let (control, mut sample) = (Control::default(), Sample::counts(30, 9));
    sample.x[(0, 1)] = 1e7;
    let rest = Sample::new(sample.x.clone().remove_row(0), sample.y[1..].to_vec());
    let [fit, refit] = [&sample, &rest].map(|x| estimate(least_squares(x), &control));
    let deleted = delete_exactly(&fit, 1e-8, &Units::Rows(30));
    assert_eq!(deleted.statuses[0], Status::Ok);
    assert_close(&deleted.change(0), &(fit.moved() - refit.moved()), 1e-7);
}

#[test]
fn a_row_of_leverage_one_gives_its_own_coefficient_no_hc3() {
    let (control, mut sample) = (Control::default(), Sample::counts(30, 10));
    sample.x.set_column(2, &axis(30, 0));
    let clusterings = vec![Clusters { units: Units::Rows(30), factors: vec![1.0] }];
    let variance =
        plain_variance(Some(Sandwich { clusterings, correction: Correction::Leverage(2) }));
    let fit = estimate(least_squares(&sample), &control);
    let results = test_without(&fit, &variance, 1e-8, &Units::from_groups([vec![5]])).0;
    assert!(results[0][1].std_error > 0.0 && results[0][2].std_error.is_nan());
}

#[test]
fn the_only_row_that_overlaps_leaves_separated_data() {
    let (control, mut sample) = (Control::default(), Sample::binary(200, 11));
    // In the first rows, which have a coefficient of their own, only row 0 has an event.
    sample.x.set_column(2, &Vector::from_fn(200, |row, _| f64::from(row < 8)));
    (0..8).for_each(|row| sample.y[row] = f64::from(row == 0));
    for sample in [sample, thrown()] {
        let (fit, units) = (estimate(sample.logistic(), &control), Units::Rows(200));
        for deleted in [
            delete(Deletion::OneStep(&fit, Information::Expected), &units),
            delete_exactly(&fit, 1e-6, &units),
        ] {
            assert_eq!(
                [deleted.statuses[0], deleted.statuses[2]],
                [Status::NoFiniteEstimate, Status::Ok]
            );
        }
    }
}

#[test]
fn a_fit_on_the_edge_has_no_exact_changes() {
    let (control, mut sample) =
        (Control::default(), on_a_line(&[0.0, 0.0, 1.0, 2.0, 3.0], &[0.0, 0.0, 6.0, 0.0, 14.0]));
    sample.base.fill(3.0);
    let fit = estimate(sample.glm(Link::Identity, VarianceFunction::Power(1.0)), &control);
    let deleted =
        delete_exactly(&fit, 1e-6, &Units::from_groups([vec![0, 1], vec![0, 1, 3], vec![2]]));
    assert!(deleted.changes.iter().all(|x| x.is_nan()));
    assert_eq!(deleted.statuses, [Status::OutOfRange; 3]);
}

#[test]
fn a_deletion_that_leaves_the_valid_region_says_so() {
    let x = [0.0, 0.0, 1.0, 2.0, 3.0, 4.0];
    let (control, mut sample) =
        (Control::default(), on_a_line(&x, &[3.0, 0.0, 0.0, 3.0, 7.0, 12.0]));
    sample.base.fill(3.0);
    let fit = estimate(sample.glm(Link::Identity, VarianceFunction::Power(1.0)), &control);
    let units = Units::Rows(6);
    for deleted in [
        delete(Deletion::OneStep(&fit, Information::Expected), &units),
        delete_exactly(&fit, 1e-6, &units),
    ] {
        assert_eq!(deleted.statuses[..2], [Status::OutOfRange, Status::Ok]);
    }
}

#[test]
fn work_beyond_the_limit_is_refused() {
    let (control, sample) = (Control::with_limit(Some(Work(1e3))), Sample::counts(30, 12));
    let fit = estimate(sample.poisson(), &control);
    let found =
        with_deleter(&fit, |deleter| deleter.estimates(&Units::Rows(30), 1e-9, None, &|_| Ok(())));
    assert!(matches!(found, Err(Error::TooMuchWork { .. })));
}

#[test]
fn a_distant_estimate_gets_an_accurate_standard_error_at_a_loose_tolerance() {
    let (control, mut sample) = (Control::default(), Sample::counts(200, 13));
    let group: Vec<usize> = (0..40).collect();
    sample
        .y
        .iter_mut()
        .enumerate()
        .for_each(|(row, y)| *y = (*y + 9.0) * if row < 40 { 30.0 } else { 10.0 });
    let (fit, covariance) = (estimate(sample.poisson(), &control), {
        let scaled = Sample::new(sample.x.clone(), sample.y.iter().map(|y| y / 100.0).collect());
        scaled.poisson_refit(&group).1 / 100.0
    });
    let found =
        test_without(&fit, &plain_variance(None), 1e-2, &Units::from_groups([group])).0[0][0];
    assert!((found.std_error / covariance[(0, 0)].sqrt() - 1.0).abs() < 1e-7);
}

#[test]
fn a_fall_in_deviance_below_the_rounding_of_the_total_keeps_its_digits() {
    let (control, sample, mut weights) = (Control::default(), Sample::counts(30, 14), [1.0; 30]);
    let family = Family::Custom(Custom {
        function: &poisson_columns,
        variance: None,
        limits: [0.0, f64::NAN],
    });
    weights[0] = 1e-13;
    let fit = estimate(
        sample.equations(Box::new(Glm::new(family, &sample.y, Some(&weights)).unwrap())),
        &control,
    );
    let falls = with_deleter(&fit, |deleter| {
        Deletion::Exact(deleter, 1e-8).collect(&Units::Rows(1), |batch| Ok(batch.results.clone()))
    });
    let eta = (&sample.x * sample.poisson_refit(&[0]).0)[0];
    let wanted = weights[0] * poisson_columns(&[eta, sample.y[0]], 0).unwrap()[3];
    assert!((falls.unwrap()[0].fall.deviance / wanted - 1.0).abs() < 1e-6);
}

#[test]
fn every_displacement_is_accurate_when_some_are_beyond_the_series() {
    let (control, rows) = (Control::default(), 2000);
    for sample in [long_tailed(rows), Sample::counts(rows, 16)] {
        let fit = estimate(sample.poisson(), &control);
        // The rows with the largest counts pull together, so these groups move ever further.
        let order = falling_order(&sample.y);
        let units = Units::from_groups(
            (0..rows).map(|row| vec![row]).chain((2..80).map(|size| order[..size].to_vec())),
        );
        let (deletion, count) = (Deletion::OneStep(&fit, Information::Expected), units.count());
        let (mut cells, mut statuses) = (vec![0.0; 2 * count], vec![0; count]);
        let table = Table::new(cells.chunks_mut(count).collect(), &mut statuses, f64::NAN).unwrap();
        displacement_table(deletion, &units, false, 1.0, &table).unwrap();
        drop(table);
        let deviance = |beta: &Vector| {
            (&sample.x * beta)
                .iter()
                .zip(&sample.y)
                .map(|(eta, y)| 2.0 * (eta.exp() - y * eta))
                .sum::<f64>()
        };
        let (deleted, least) = (delete(deletion, &units), deviance(fit.moved()));
        for (unit, found) in cells[..count].iter().enumerate() {
            let wanted = deviance(&(fit.moved() - deleted.change(unit))) - least;
            assert!((found - wanted).abs() < 5e-6 * wanted + 1e-10, "{unit}: {found} {wanted}");
        }
    }
}

/// The real equations, with a score that errs by all that it may.
struct Worst<'a>(Model<'a>);

impl Approximation for Worst<'_> {
    fn query<'s>(&'s self, rows: &'s [usize], _: &[f64], budget: Budget) -> Option<Query<'s>> {
        Some(Query { rows, allowed: budget(None), ..Query::default() })
    }

    fn evaluate(&self, queries: &mut [&mut Query], points: Rows, _: Orders) -> Result<Vec<f64>> {
        let score = |(query, t): (&mut &mut Query, &[f64])| {
            query.remainder.score =
                query.allowed.score * (t[0] / self.first_step(query.rows)?).abs() * 0.99;
            Ok(self.0.evaluate(t, Removal::of(query.rows))?.score[0] - query.remainder.score)
        };
        queries.iter_mut().zip(points.iter()).map(score).collect()
    }

    fn chisq_slope(&self) -> f64 {
        0.0
    }

    fn chisq_change(&self, _: &[f64], _: &[f64]) -> Option<f64> {
        None
    }
}

impl Worst<'_> {
    fn first_step(&self, rows: &[usize]) -> Result<f64> {
        let (at, removal) = (self.0.origin(Information::Observed)?, Removal::of(rows));
        Ok(at.evaluate(removal)?.score[0] / at.information(removal, Information::Observed)?[0])
    }
}

#[test]
fn a_series_that_uses_all_its_allowance_still_meets_the_tolerance() {
    let (control, tolerance, mut settled) = (Control::default(), 1e-3, 0);
    for outlier in 12..100 {
        let sample = Sample::new(
            Matrix::from_element(10, 1, 1.0),
            [vec![f64::from(outlier)], vec![10.0; 9]].concat(),
        );
        let (fit, units, mut done) =
            (estimate(sample.poisson(), &control), Units::Rows(10), Batch::default());
        let (model, series) = (fit.model(), &Worst(fit.model()));
        let solver = SeriesSolver {
            keeps_information: false,
            model,
            series,
            full: Totals::default(),
            purpose: Purpose::Estimates(tolerance),
            units: 1,
        };
        with_linearization(&fit, Information::Observed, |at| {
            solver.solve(Iteration::start(at, &units, &[0], &mut done)?, &mut done).map(drop)
        })
        .unwrap();
        let wanted = fit.root()[0] * (fit.moved()[0] - 10.0_f64.ln());
        assert!(done.changes.iter().all(|found| (found / wanted - 1.0).abs() <= tolerance));
        settled += done.changes.len();
    }
    assert!(settled > 3);
}

#[test]
fn the_only_row_of_a_category_takes_its_threshold_along() {
    let (control, sample, rows) = (Control::default(), Sample::binary(2000, 15), 2000);
    let category = |row: usize| if row == 0 { 1 } else { 2 * sample.y[row] as usize };
    let cells = Matrix::from_fn(rows, 3, |row, j| f64::from(category(row) == j));
    let ordinal = Ordinal::new(
        Counts::new(cells.as_slice(), rows).unwrap(),
        Distribution::Logistic,
        f64::INFINITY,
    );
    let (base, loadings) =
        ([-0.2, -0.19].repeat(rows), [1.0, 0.0, 0.0, 1.0, -1.0, -1.0, -1.0, -1.0]);
    let predictor = Linear::stacked(&base, &sample.columns(), &[0, 0, 1, 2], &loadings).unwrap();
    let equations = Regression::new(Box::new(predictor), Box::new(Independent(ordinal.unwrap())));
    let fit = estimate(Box::new(equations.unwrap()), &control);
    let rest = Sample::new(sample.x.clone().remove_row(0), sample.y[1..].to_vec());
    let wanted = fit.moved().rows(2, 2) - estimate(rest.logistic(), &control).moved().rows(1, 2);
    let found = delete_exactly(&fit, 1e-8, &Units::Rows(rows)).change(0);
    assert_close(&found.rows(2, 2).into(), &wanted, 1e-9);
}

#[test]
fn a_coefficient_that_seems_identified_only_at_the_full_estimate_is_lost() {
    // The first rows determine only `b` and `a + b c`, and in all the data `b` is 0.
    let (control, x) = (Control::default(), [-1.0, 0.0, 1.0]);
    let y = [0.6, 0.8, 1.6, 2.6, 1.8, 1.6];
    let means =
        |t: &[f64]| [t[0] + t[1] * t[2], t[2]].map(|level| x.map(|x| level + t[1] * x)).concat();
    let function = |points: &[f64], _| Ok(points.chunks(3).flat_map(means).collect());
    let predictor = ExternalMean::new(&function, 6, &[1.0, 0.0, 2.0], vec![(-9.0, 9.0); 3], false);
    let family = Family::Builtin(BuiltinFamily::new(Link::Identity, VarianceFunction::Power(0.0)));
    let equations = Regression::new(
        Box::new(predictor.unwrap()),
        Box::new(Glm::new(family, &y, None).unwrap()),
    );
    let fit = estimate(Box::new(equations.unwrap()), &control);
    let change = delete_exactly(&fit, 1e-8, &Units::from_groups([vec![3, 4, 5]])).change(0);
    assert!(change[0].is_nan() && (change[1] + 0.5).abs() < 1e-7 && change[2].is_nan());
}
