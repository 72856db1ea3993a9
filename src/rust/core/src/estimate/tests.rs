use super::recession::is_separated;
use crate::fit::{Fit, Specification};
use crate::interface::{Model, Removal};
use crate::kernel::{Control, Vector};
use crate::likelihood::glm::{Link, VarianceFunction};
use crate::status::Status;
use crate::tests::*;

#[test]
fn the_maximum_is_found_from_a_distant_start() {
    let (control, mut sample) = (Control::default(), Sample::counts(50, 1));
    let start = Vector::from_vec(vec![-6.0, 3.0, 2.0]);
    sample.base = (&sample.x * &start).data.into();
    let fit = estimate(sample.poisson(), &control);
    assert_eq!(fit.health().maximum, Status::Ok);
    assert_close(&(start + fit.moved()), &sample.poisson_refit(&[]).0, 1e-10);
}

#[test]
fn one_covariate_separates_exactly_when_the_responses_do_not_overlap() {
    let control = Control::default();
    for seed in 0..200 {
        let drawn = Sample::binary(6, seed);
        let x: Vec<f64> = drawn.x.column(1).iter().map(|x| (2.0 * x).round()).collect();
        let range = |y: f64| {
            let values = x.iter().zip(&drawn.y).filter(|(_, &other)| other == y).map(|(x, _)| *x);
            values.fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), x| {
                (low.min(x), high.max(x))
            })
        };
        if x.iter().all(|&value| value == x[0]) {
            continue;
        }
        let apart = range(0.0).1 <= range(1.0).0 || range(1.0).1 <= range(0.0).0;
        let sample = on_a_line(&x, &drawn.y);
        let equations = sample.logistic();
        let found = is_separated(Model::unscaled(&*equations, &control), Removal::default());
        assert_eq!(found, Ok(apart), "seed {seed}");
    }
}

#[test]
fn the_limit_of_a_separated_model_is_that_of_the_other_rows() {
    let (control, mut sample) = (Control::default(), Sample::counts(40, 2));
    let (rest, group) = (sample.poisson_refit(&[0, 1, 2]).0, 0..3);
    sample.y[group.clone()].fill(0.0);
    sample.x = sample.x.clone().insert_column(3, 0.0);
    group.for_each(|row| sample.x[(row, 3)] = 1.0);
    let check = |fit: Fit| {
        assert_eq!(fit.health().diverging, [3]);
        assert_close(&fit.converge()?.moved().clone().remove_row(3), &rest, 1e-10);
        Ok(())
    };
    Fit::with_limit(Specification::of_boxed(sample.poisson()), &control, check).unwrap();
    assert_eq!(estimate(sample.poisson(), &control).health().maximum, Status::NoFiniteEstimate);
}

#[test]
fn a_maximum_on_the_edge_of_the_valid_region_is_reported() {
    let (control, mut sample) =
        (Control::default(), on_a_line(&[0.0, 1.0, 2.0, 3.0], &[0.0, 0.0, 4.0, 8.0]));
    sample.base.fill(3.0);
    let fit = estimate(sample.glm(Link::Identity, VarianceFunction::Power(1.0)), &control);
    assert_eq!(fit.health().maximum, Status::OutOfRange);
    // The first mean is 0 there, so the slope is the sum of the counts over that of x.
    assert_close(fit.moved(), &Vector::from_vec(vec![-3.0, 2.0]), 1e-4);
}
