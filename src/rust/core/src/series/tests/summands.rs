//! The true remainder of every summand's series lies within its bound, in value and in gradient.

use rand::Rng;

use crate::equations::regression::Regression;
use crate::interface::{
    Equations, Expansion, Information, InformationExpansion, RankOneTerms, Removal, CHISQ_ORDER,
    STEADY,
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

/// The greatest ratio of a true error to its bound, in the series of the rows' slopes and weights.
fn worst_slope_ratio(equations: &dyn Equations) -> f64 {
    let ((design, slopes), mut worst) = (equations.row_slopes().unwrap(), 0.0_f64);
    for (row, &eta) in design.stored().base().iter().enumerate() {
        for series in [0.01, 0.2, 5.0].map(|reach| slopes.series(row, eta, reach)) {
            assert!(series.reach > 0.0 && series.weight_rate() * series.reach <= STEADY);
            for s in [-1.0, -0.4, 0.6, 1.0].map(|share| share * series.reach) {
                let weight = slopes.series(row, eta + s, 0.0).weight[0];
                for (truth, [value, rate, bound]) in
                    [(slopes.slope(row, eta + s), series.slope), (weight, series.weight)]
                {
                    worst = worst.max(((truth - value - rate * s).abs() - 1e-13) / (bound * s * s));
                }
            }
        }
    }
    worst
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
        let worst = worst_slope_ratio(&*sample.glm(link, variance));
        assert!(0.5 < worst && worst <= 1.0, "the slope, {link:?} with {variance:?}: {worst}");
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

#[test]
fn chi_squared_allows_for_the_term_that_a_cubic_score_lacks() {
    let sample = spread([0.0, 0.3, 1.0].repeat(20), -3.0..3.0);
    for equations in [sample.logistic(), sample.glm(Link::Probit, VarianceFunction::Binomial)] {
        let (summands, t) = (equations.summands().unwrap(), Vector::from_vec(vec![0.02, -0.01]));
        let gradient = Vector::from(summands.chisq_gradient().unwrap());
        let chisq_gradient = (&gradient * 1e3).data.into();
        let (mut expansion, mut score) =
            (Expansion { chisq_gradient, ..Expansion::new(3, t.norm()) }, Vector::zeros(2));
        let mut chisq_at = |t: &Vector, sign: f64| -> f64 {
            let at = |k| {
                summands.evaluate(k, t.as_slice(), Removal::default(), sign, score.as_mut_slice())
            };
            (0..summands.count()).map(at).map(|totals| totals.chisq).sum()
        };
        let slope = (chisq_at(&(&t * 1e-4), 0.0) - chisq_at(&(&t * -1e-4), 0.0)) / 2e-4;
        assert!((slope / gradient.dot(&t) - 1.0).abs() < 1e-6);
        let rise = chisq_at(&t, 1.0) - chisq_at(&Vector::zeros(2), 0.0);
        (0..summands.count()).for_each(|summand| summands.expand(summand, &mut expansion));
        let lacking = 1e3 * gradient.dot(&(score + series_at(&expansion.deviance, &t).1 * 0.5));
        let (value, _, bound) = series_at(&expansion.chisq, &t);
        let allowed = t.norm_squared() * t.dot(&(bound * &t));
        assert!(
            (rise + lacking - value).abs() <= allowed && allowed < lacking.abs(),
            "{lacking}, {allowed}"
        );
    }
}
