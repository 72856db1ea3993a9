//! Robust variances by series and by narrow passes, against whole passes over the rest.

use crate::error::Error;
use crate::fit::Converged;
use crate::inference::sandwich::{Clusters, Correction, Sandwich};
use crate::interface::{Information, Removal};
use crate::kernel::{falling_order, Control};
use crate::series::has_series;
use crate::tests::*;
use crate::units::Units;

/// How many units are deleted, and how many of those are deleted again. So few take whole passes.
const DELETED: usize = 170;
const CHECKED: usize = 12;

fn clusters(rows: usize, factor: f64, label: impl Fn(usize) -> usize) -> Clusters {
    let labels: Vec<usize> = (0..rows).map(label).collect();
    Clusters { units: Units::from_labels(&labels), factors: vec![factor] }
}

fn by_rows(rows: usize, correction: Correction) -> Sandwich {
    Sandwich { clusterings: vec![clusters(rows, 1.0, |row| row)], correction }
}

/// Two ways of clustering that keep matched sets whole, less their intersection.
fn two_ways(rows: usize) -> Sandwich {
    let few = clusters(rows, 1.0, |row| row / SET % 25);
    let many = clusters(rows, 1.0, |row| row / (2 * SET));
    let clusterings = vec![few, many, clusters(rows, -1.0, |row| row / SET)];
    Sandwich { clusterings, correction: Correction::ClustersAndRows }
}

/// Deletes units of this `size`, and compares some from the whole range of changes in a standard
/// error. Returns the share that took a pass.
fn compare(entry: Entry, fit: &Converged, sandwich: Sandwich, size: usize) -> f64 {
    let units = Units::from_groups((0..DELETED).map(|k| (5 * k..5 * k + size).collect()));
    let variance = plain_variance(Some(sandwich));
    let (results, paths) = test_without(fit, &variance, 1e-6, &units);
    let order = falling_order(&results.iter().map(|all| all[0].std_error).collect::<Vec<_>>());
    let chosen: Vec<usize> =
        (0..CHECKED).map(|k| order[k * (DELETED - 1) / (CHECKED - 1)]).collect();
    let few = Units::from_groups(chosen.iter().map(|unit| units.rows(unit).to_vec()));
    let (wanted, by_passes) = test_without(fit, &variance, 1e-6, &few);
    assert_eq!(by_passes.variance_passes, CHECKED, "{entry}");
    for (&unit, wanted) in chosen.iter().zip(wanted) {
        for (found, wanted) in results[unit].iter().zip(wanted) {
            let error = (found.std_error / wanted.std_error - 1.0).abs();
            assert!(error < 5e-5, "{entry}, unit {unit}: {found:?} is not {wanted:?}");
        }
    }
    paths.variance_passes as f64 / DELETED as f64
}

#[test]
fn every_model_with_scores_has_the_robust_variance_of_a_pass() {
    let (rows, control) = (400 * SET, Control::default());
    let (study, mut served) = (Study::drawn(rows, 4), 0);
    let is_tried = |entry: &Entry| match entry.predictor {
        "linear" | "stacked" => true,
        "blocked" | "additive" | "formula" => entry.likelihood == "poisson",
        _ => false,
    };
    for entry in catalogue().into_iter().filter(is_tried) {
        let fit = estimate(entry.on(&study), &control);
        let derivatives = fit.model().origin(Information::Expected).unwrap();
        let has_scores =
            !matches!(derivatives.scores(Removal::default()), Err(Error::Undefined(_)));
        if has_scores && has_series(fit.model(), rows, true) {
            served += usize::from(compare(entry, &fit, two_ways(rows), 1) < 0.9);
        }
    }
    assert!(served >= 15, "{served}");
}

#[test]
fn leverages_follow_the_deletion() {
    let (rows, control) = (500 * SET, Control::default());
    let study = Study::drawn(rows, 5);
    let is_tried = |entry: &Entry| {
        ["normal", "probit", "poisson"].contains(&entry.likelihood)
            && ["linear", "blocked"].contains(&entry.predictor)
    };
    for entry in catalogue().into_iter().filter(is_tried) {
        let fit = estimate(entry.on(&study), &control);
        let share = compare(entry, &fit, by_rows(rows, Correction::Leverage(2)), 1);
        assert!(entry.predictor == "blocked" || share < 0.1, "{entry}: {share}");
        compare(entry, &fit, by_rows(rows, Correction::Leverage(1)), 3);
    }
}

#[test]
fn a_cox_score_follows_the_deletion_of_other_rows() {
    let (rows, control) = (1500 * SET, Control::default());
    let study = Study::drawn(rows, 6);
    let is_cox = |entry: &Entry| entry.likelihood.ends_with("cox") && entry.predictor == "linear";
    for entry in catalogue().into_iter().filter(is_cox) {
        let fit = estimate(entry.on(&study), &control);
        let share = compare(entry, &fit, by_rows(rows, Correction::None), 1);
        assert!(share < 0.4, "{entry}: {share}");
    }
}
