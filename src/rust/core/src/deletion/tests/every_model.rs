//! Each path of deletion, for every likelihood and predictor, against a fit of the rest.

use crate::deletion::method::Deletion;
use crate::deletion::results::Paths;
use crate::interface::{Information, Model, Removal};
use crate::kernel::{falling_order, Control, Vector};
use crate::series::has_series;
use crate::tests::*;
use crate::units::Units;

const TOLERANCE: f64 = 1e-6;

/// The free mixture is left out, since these data hardly determine its shape.
fn entries() -> impl Iterator<Item = Entry> {
    catalogue().into_iter().filter(|entry| entry.predictor != "free mixture")
}

/// Compares the `checked` units with refits, and returns the paths that all the `units` took.
fn compare(
    entry: Entry,
    study: &Study,
    units: &Units,
    checked: impl Fn(&[f64]) -> Vec<usize>,
) -> Paths {
    let control = Control::default();
    let fit = estimate(entry.on(study), &control);
    let (results, paths) = test_without(&fit, &plain_variance(None), TOLERANCE, units);
    let change = |unit: usize| {
        Vector::from_iterator(fit.dimension(), results[unit].iter().map(|x| x.change))
    };
    let lengths: Vec<f64> =
        (0..units.count()).map(|unit| (fit.root() * change(unit)).norm()).collect();
    assert!(lengths.iter().all(|x| x.is_finite()), "{entry}");
    for unit in checked(&lengths) {
        let refit = estimate(entry.on(&study.without(units.rows(&unit))), &control);
        let error = (fit.root() * (change(unit) - (fit.moved() - refit.moved()))).norm();
        assert!(
            error <= TOLERANCE * lengths[unit] + 1e-10,
            "{entry}: {error} of {}",
            lengths[unit]
        );
        for (found, wanted) in results[unit].iter().zip(refit.std_errors()) {
            assert!((found.std_error / wanted - 1.0).abs() < 5e-5, "{entry}: {found:?} {wanted}");
        }
    }
    paths
}

#[test]
fn deletion_by_a_series_is_a_refit() {
    let (rows, control) = (500 * SET, Control::default());
    let (study, units) = (Study::drawn(rows, 2), Units::Rows(rows));
    let by_rank =
        |lengths: &[f64]| [0, 3, 30, 300, 1500].map(|k| falling_order(lengths)[k]).to_vec();
    for entry in entries() {
        let equations = entry.on(&study);
        if has_series(Model::unscaled(&*equations, &control), rows, false) {
            let paths = compare(entry, &study, &units, by_rank);
            let is_served = equations.design().is_some() && !equations.properties().linear_score;
            assert!(!is_served || paths.series > rows / 10, "{entry}: {paths:?}");
        }
    }
}

#[test]
fn deletion_by_passes_and_by_refits_is_a_refit() {
    let (study, mut taken) = (Study::drawn(100 * SET, 3), Paths::default());
    let units =
        Units::from_groups([vec![7], vec![2, 3, 40], (12..19).collect(), (30..330).collect()]);
    for entry in entries() {
        taken = taken + compare(entry, &study, &units, |_| (0..units.count()).collect());
    }
    assert!(taken.passes > 100 && taken.refits > 10, "{taken:?}");
}

#[test]
fn one_step_is_a_step_of_newton_on_the_rest() {
    let (study, control, kind) =
        (Study::drawn(100 * SET, 3), Control::default(), Information::Observed);
    let units = Units::from_groups([vec![7], (12..19).collect()]);
    for entry in entries().filter(|entry| !entry.holds_theta()) {
        let fit = estimate(entry.on(&study), &control);
        let deleted = delete(Deletion::OneStep(&fit, kind), &units);
        for unit in 0..units.count() {
            let rest = entry.on(&study.without(units.rows(&unit)));
            let (at, all) =
                (rest.at(&control, fit.moved().as_slice(), kind).unwrap(), Removal::default());
            let step = at
                .information(all, kind)
                .unwrap()
                .lu()
                .solve(&at.evaluate(all).unwrap().score)
                .unwrap();
            let error = (deleted.change(unit) + &step).norm();
            assert!(error <= 1e-6 * step.norm() + 1e-10, "{entry}: {error} of {}", step.norm());
        }
    }
}
