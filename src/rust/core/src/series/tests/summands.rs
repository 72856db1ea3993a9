//! The true remainder of every summand's series lies within its bound, in value and in gradient.

use rand::Rng;

use crate::equations::regression::Regression;
use crate::interface::{
    Equations, Expansion, Information, InformationExpansion, RankOneTerms, Removal, CHISQ_ORDER,
};
use crate::kernel::{Control, Matrix, Rows, Vector};
use crate::likelihood::glm::{Link, VarianceFunction};
use crate::likelihood::strata::{Scheme, Strata, Ties};
use crate::predictor::Mixture;
use crate::tests::*;

/// The series at `t`, its gradient, and the matrix of its bound.
fn series_at(terms: &RankOneTerms, t: &Vector) -> (f64, Vector, Matrix) {
    let p = t.len();
    let (mut value, mut gradient, mut bound) = (0.0, Vector::zeros(p), Matrix::zeros(p, p));
    for (direction, term) in Rows::new(&terms.directions, p).iter().zip(&terms.terms) {
        let direction = Vector::from_column_slice(direction);
        let s = direction.dot(t);
        for (power, coefficient) in (1..).zip(term.series) {
            value += coefficient * s.powi(power);
            gradient += &direction * (f64::from(power) * coefficient * s.powi(power - 1));
        }
        bound += &direction * direction.transpose() * term.bound;
    }
    (value, gradient, bound)
}

/// The greatest ratio of a true error to its bound, over summands, orders, radii and points.
fn worst_ratio(equations: &dyn Equations) -> f64 {
    let (summands, p, mut rng) =
        (equations.summands().unwrap(), equations.dimension(), generator(1));
    let mut worst = 0.0_f64;
    for (order, radius) in [3, 4].into_iter().flat_map(|k| [0.03, 0.1, 0.4].map(|r| (k, r))) {
        for summand in 0..summands.count() {
            let mut expansion = Expansion::new(order, radius);
            summands.expand(summand, &mut expansion);
            let at = |t: &Vector, score: &mut Vector| {
                summands.evaluate(
                    summand,
                    t.as_slice(),
                    Removal::default(),
                    1.0,
                    score.as_mut_slice(),
                )
            };
            let origin = at(&Vector::zeros(p), &mut Vector::zeros(p));
            for direction in normal_matrix(p, 10, &mut rng).column_iter() {
                let (t, mut score) = (direction.normalize() * radius, Vector::zeros(p));
                let rise = at(&t, &mut score) - origin;
                // Rounding is allowed for. A summand with no bound gives NaN, which `max` skips.
                let mut compare =
                    |error: f64, bound: f64| worst = worst.max((error - 1e-12) / bound);
                let (value, gradient, bound) = series_at(&expansion.deviance, &t);
                let scale = radius.powi(order as i32 - 1);
                compare((rise.deviance - value).abs(), scale * t.dot(&(&bound * &t)));
                if bound.iter().all(|x| x.is_finite()) {
                    let steepest = (order + 1) as f64 * bound.symmetric_eigenvalues().max();
                    compare((gradient + 2.0 * score).norm(), steepest * scale * radius);
                }
                let (value, _, bound) = series_at(&expansion.chisq, &t);
                let scale = radius.powi(CHISQ_ORDER as i32 - 1);
                compare((rise.chisq - value).abs(), scale * t.dot(&(bound * &t)));
            }
        }
    }
    worst
}

/// As [`worst_ratio`], for the expected information. Its summands must also add up to the whole.
fn worst_information_ratio(equations: &dyn Equations) -> f64 {
    let (summands, p, mut rng) =
        (equations.summands().unwrap(), equations.dimension(), generator(1));
    let at = |summand: usize, t: &Vector| {
        let mut sum = Matrix::zeros(p, p);
        summands.add_information(summand, t.as_slice(), Removal::default(), 1.0, &mut sum);
        sum
    };
    let (t, control, kind) =
        (Vector::from_element(p, 0.01), Control::default(), Information::Expected);
    let whole = equations
        .at(&control, t.as_slice(), kind)
        .unwrap()
        .information(Removal::default(), kind)
        .unwrap();
    let sum: Matrix = (0..summands.count()).map(|summand| at(summand, &t)).sum();
    assert!((sum - &whole).amax() < 1e-12 * whole.amax());

    let mut worst = 0.0_f64;
    for (summand, radius) in (0..summands.count()).flat_map(|k| [0.003, 0.1, 0.4].map(|r| (k, r))) {
        let mut expansion = InformationExpansion { radius, ..Default::default() };
        summands.expand_information(summand, &mut expansion);
        for direction in normal_matrix(p, 10, &mut rng).column_iter() {
            let t = direction.normalize() * radius;
            let mut error = at(summand, &t) - at(summand, &Vector::zeros(p));
            for (u, rate) in expansion.directions.chunks(p).zip(expansion.rates.chunks(p)) {
                let u = Vector::from_column_slice(u);
                error -= &u * u.transpose() * Vector::from_column_slice(rate).dot(&t);
            }
            let bound = t.dot(&(series_at(&expansion.remainder, &t).2 * &t));
            if bound.is_finite() {
                worst = worst.max((error.symmetric_eigenvalues().amax() - 1e-13) / bound);
            }
        }
    }
    worst
}

/// Covariates, and predictors spread over `range`.
fn spread(y: Vec<f64>, range: std::ops::Range<f64>) -> Sample {
    let mut rng = generator(2);
    let x = normal_matrix(y.len(), 2, &mut rng);
    Sample { base: y.iter().map(|_| rng.gen_range(range.clone())).collect(), x, y }
}

#[test]
fn the_remainder_of_a_glm_row_is_within_its_bound() {
    let (proportions, counts, sizes) = ([0.0, 0.3, 1.0], [0.0, 1.0, 7.0], [0.2, 1.0, 7.0]);
    let families = [
        (Link::Logit, VarianceFunction::Binomial, proportions, -5.0..5.0),
        (Link::Probit, VarianceFunction::Binomial, proportions, -3.0..3.0),
        (Link::Cloglog, VarianceFunction::Binomial, proportions, -4.0..1.5),
        (Link::Cauchit, VarianceFunction::Binomial, proportions, -4.0..4.0),
        (Link::Log, VarianceFunction::Binomial, proportions, -4.0..-0.5),
        (Link::Log, VarianceFunction::Power(0.0), sizes, -2.0..2.0),
        (Link::Log, VarianceFunction::Power(1.0), counts, -2.0..2.0),
        (Link::Log, VarianceFunction::Power(1.5), counts, -2.0..2.0),
        (Link::Log, VarianceFunction::Power(2.0), sizes, -2.0..2.0),
        (Link::Log, VarianceFunction::NegativeBinomial(1.5), counts, -2.0..3.0),
        (Link::Identity, VarianceFunction::Power(1.0), counts, 1.0..8.0),
        (Link::Power(-1.0), VarianceFunction::Power(2.0), sizes, 0.5..3.0),
    ];
    for (link, variance, responses, range) in families {
        let sample = spread(responses.repeat(20), range);
        let worst = worst_ratio(&*sample.glm(link, variance));
        assert!(0.5 < worst && worst <= 1.0, "{link:?} with {variance:?}: {worst}");
        // The weight is constant for a gamma response with the log link.
        let worst = worst_information_ratio(&*sample.glm(link, variance));
        let constant = (link, variance) == (Link::Log, VarianceFunction::Power(2.0));
        assert!(
            (constant || 0.5 < worst) && worst <= 1.0,
            "the weight, {link:?} with {variance:?}: {worst}"
        );
    }
}

#[test]
fn the_remainder_of_a_matched_set_is_within_its_bound() {
    for size in [2, 3, 6] {
        let sample =
            spread((0..20 * size).map(|row| f64::from(row % size == 0)).collect(), -0.3..3.0);
        let sets = || {
            let labels = (0..sample.y.len()).map(|row| row / size).collect();
            let scheme = Scheme::Poisson { adjust: true };
            Box::new(Strata::new(labels, &sample.y, None, Ties::Exact, scheme).unwrap())
        };
        let additive = Mixture::new(&sample.base, &sample.columns(), 0.0, false).unwrap();
        let additive = Regression::new(Box::new(additive), sets()).unwrap();
        for worst in [worst_ratio(&*sample.equations(sets())), worst_ratio(&additive)] {
            assert!(0.5 < worst && worst <= 1.0, "sets of {size}: {worst}");
        }
        for worst in [
            worst_information_ratio(&*sample.equations(sets())),
            worst_information_ratio(&additive),
        ] {
            assert!(0.1 < worst && worst <= 1.0, "the information of sets of {size}: {worst}");
        }
    }
}
