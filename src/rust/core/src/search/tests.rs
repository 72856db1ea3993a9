use super::envelope::{envelope, Simulation};
use super::refit::Refit;
use super::reversal::{smallest_reversal, Change, CriticalValues, Hypothesis, Question};
use super::subsets::{influential_sets, SetRequest};
use crate::deletion::influence::Measure;
use crate::deletion::{with_deleter, Deleter};
use crate::fit::targets::Targets;
use crate::kernel::{with_threads, Control, Work};
use crate::table::Table;
use crate::tests::*;
use crate::units::Units;

#[test]
fn both_searches_find_the_pair_that_refits_find() {
    let (control, sample) = (Control::default(), Sample::counts(14, 4));
    let (fit, full) = (estimate(sample.poisson(), &control), sample.poisson_refit(&[]).0);
    let length = |pair: &[usize; 2]| (fit.root() * (&full - sample.poisson_refit(pair).0)).norm();
    let pairs = (0..14).flat_map(|second| (0..second).map(move |first| [first, second]));
    let (longest, best) =
        pairs.map(|pair| (length(&pair), pair)).max_by(|a, b| a.0.total_cmp(&b.0)).unwrap();
    let targets = Targets::of_terms(&fit, &[]).unwrap();
    for exhaustive in [true, false] {
        let request = SetRequest {
            size: 2,
            top: 1,
            exhaustive,
            tolerance: 1e-8,
            reported: &targets,
            followed: &[],
        };
        let (found, _) =
            with_deleter(&fit, |deleter| influential_sets(deleter, &Units::Rows(14), &request))
                .unwrap();
        assert_eq!(found[0].members[..], best);
        assert!((found[0].length - longest).abs() < 1e-7);
    }
}

#[test]
fn a_reversal_is_one_that_a_refit_confirms() {
    let (control, sample) = (Control::default(), Sample::counts(60, 5));
    let fit = estimate(sample.poisson(), &control);
    let targets = &Targets::of_terms(&fit, &[2]).unwrap();
    let variance = &plain_variance(None);
    let (units, estimate) = (&Units::Rows(60), fit.moved()[2]);
    let critical = CriticalValues { df: &[f64::INFINITY], values: &[1.96] };
    for change in [Change::Sign, Change::Significance] {
        let question = Question {
            change,
            limit: 30,
            reach: 30,
            most_work: Work(1e11),
            most_bytes: 1e9,
            kinds: None,
        };
        let search = |deleter: &dyn Deleter| {
            let hypothesis = Hypothesis { deleter, units, targets, estimate, variance, critical };
            smallest_reversal(hypothesis, question, None)
        };
        let found = with_deleter(&fit, search).unwrap();
        let conclusion = |gone: &[usize]| {
            let (refit, covariance) = sample.poisson_refit(gone);
            match change {
                Change::Significance => refit[2].abs() > 1.96 * covariance[(2, 2)].sqrt(),
                _ => refit[2] > 0.0,
            }
        };
        let members = found.members.unwrap();
        assert_ne!(conclusion(&members), conclusion(&[]));
        assert!(found.lower_bound.unwrap() <= members.len());
    }
}

#[test]
fn the_envelope_singles_out_a_planted_outlier_on_any_number_of_threads() {
    let (control, mut sample) = (Control::default(), Sample::counts(40, 6));
    sample.y[7] += 12.0;
    let fit = estimate(sample.poisson(), &control);
    let simulation = Simulation {
        followed: None,
        measure: Measure::DeltaDeviance,
        count: 39,
        level: 0.95,
        seed: 1,
        dispersion: 1.0,
        residual_df: None,
    };
    let p_values = |threads: usize| {
        let (mut cells, mut statuses) = (vec![0.0; 160], vec![0; 40]);
        let table = Table::new(cells.chunks_mut(40).collect(), &mut statuses, f64::NAN).unwrap();
        with_threads(threads, || envelope(&fit, &Units::Rows(40), &simulation, &table)).unwrap();
        drop(table);
        cells.split_off(120)
    };
    let found = p_values(1);
    assert_eq!((0..40).filter(|&row| found[row] <= 0.05).collect::<Vec<_>>(), [7]);
    assert_eq!(found, p_values(3));
}

#[test]
fn a_score_of_zero_is_no_refit_where_the_information_has_gone_too() {
    let (control, sample) = (Control::default(), thrown());
    let fit = estimate(sample.logistic(), &control);
    let full = Refit::full(&fit, 1e-4).unwrap();
    assert!(full.moved(fit.model(), &[0]).unwrap().is_none());
    assert!(full.moved(fit.model(), &[2]).unwrap().is_some());
}
