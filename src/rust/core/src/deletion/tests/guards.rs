//! Data on which a shortcut would give a wrong answer, were it not refused.

use crate::deletion::method::{with_deleter, Deletion};
use crate::error::Error;
use crate::inference::sandwich::{Clusters, Correction, Sandwich};
use crate::inference::variance::Variance;
use crate::interface::{BoxedEquations, Information};
use crate::kernel::probe::axis;
use crate::kernel::{Control, Vector, Work};
use crate::likelihood::glm::{Link, VarianceFunction};
use crate::status::Status;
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
    for offset in [0.0, -6.0] {
        // With the offset the others' slopes are tiny, and one step throws them out of sight.
        sample.base[1..8].fill(offset);
        let (fit, units) = (estimate(sample.logistic(), &control), Units::Rows(200));
        for deleted in [
            delete(Deletion::OneStep(&fit, Information::Expected), &units),
            delete_exactly(&fit, 1e-6, &units),
        ] {
            assert_eq!(deleted.statuses[..2], [Status::NoFiniteEstimate, Status::Ok]);
        }
    }
}

#[test]
fn a_separated_fit_has_no_exact_changes() {
    let (control, sample) =
        (Control::default(), on_a_line(&[0.0, 1.0, 2.0, 3.0], &[0.0, 0.0, 1.0, 1.0]));
    let deleted = delete_exactly(&estimate(sample.logistic(), &control), 1e-6, &Units::Rows(4));
    assert!(deleted.changes.iter().all(|x| x.is_nan()));
    assert!(!deleted.statuses.contains(&Status::Ok));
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
