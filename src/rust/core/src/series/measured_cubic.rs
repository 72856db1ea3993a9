//! A cubic from differences of real passes, for a model whose series is not known.
//!
//! Its remainder is *measured*, in many directions on the sphere of its radius, and is no proof.

use super::approximation::Orders;
use super::polynomial::Polynomials;
use crate::error::Result;
use crate::interface::{Cubic, Evaluation, Information, LinearInformation, Model, Removal};
use crate::kernel::probe::{axis, both_ways, Prober, ALLOWANCE};
use crate::kernel::triangle::{pack, triangle_size, unpack, LinearMatrix};
use crate::kernel::{map_each, Matrix, Rows, Vector};

/// The step for differences, as a fraction of the radius.
const STEP: f64 = 0.05;

/// About how many passes over the data the cubic takes.
pub fn cubic_passes(p: usize) -> usize {
    3 * p * p + 20 * p + 20
}

fn pairs(p: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..p).flat_map(|j| (0..j).map(move |k| (j, k)))
}

fn evaluate_together(model: Model, points: &Matrix) -> Result<Vec<Evaluation>> {
    let removals = vec![Removal::default(); points.ncols()];
    model.evaluate_many(Rows::new(points.as_slice(), points.nrows()), &removals)
}

fn evaluate(model: Model, points: &[Vector]) -> Result<Vec<Evaluation>> {
    let groups: Vec<&[Vector]> = points.chunks(model.properties().batch).collect();
    let some = |points: &&[Vector]| evaluate_together(model, &Matrix::from_columns(points));
    Ok(map_each(model.control, &groups, some)?.concat())
}

fn information(model: Model, t: &Vector, kind: Information) -> Result<Matrix> {
    model.at(t.as_slice(), kind)?.information(Removal::default(), kind)
}

/// The radius, cut down until the ball is well inside the valid region. That is taken to be convex,
/// so it holds the ball if it holds the corners of a cross-polytope around it.
pub fn valid_radius(model: Model, mut radius: f64) -> Result<Option<f64>> {
    let p = model.dimension();
    for _ in 0..4 {
        let corners = both_ways((0..p).map(|j| axis(p, j)), 1.5 * (p as f64).sqrt() * radius);
        if evaluate(model, &corners)?.iter().all(|at| at.is_valid) {
            return Ok(Some(radius));
        }
        radius *= 0.5;
    }
    Ok(None)
}

/// Its remainder is still to be measured.
fn linear_information(model: Model, radius: f64, kind: Information) -> Result<LinearInformation> {
    let (p, step) = (model.dimension(), STEP * radius);
    let points = both_ways((0..p).map(|j| axis(p, j)), step);
    let around = map_each(model.control, &points, |t| information(model, t, kind))?;
    let slopes: Vec<f64> =
        around.chunks(2).flat_map(|pair| pack(&((&pair[0] - &pair[1]) / (2.0 * step)))).collect();
    let mut change = LinearMatrix::zero(p);
    change.add_terms(
        Rows::new(&slopes, triangle_size(p)),
        Rows::new(Matrix::identity(p, p).as_slice(), p),
    );
    let constant = information(model, &Vector::zeros(p), kind)?;
    Ok(LinearInformation { radius, constant, change, remainder: f64::INFINITY })
}

/// The gradient and the Hessian of chi-squared, which is `centre` at 0.
fn chisq_derivatives(model: Model, centre: f64, step: f64) -> Result<(Vector, Matrix)> {
    let p = model.dimension();
    let differences = |directions: Vec<Vector>, step: f64| -> Result<Vec<[f64; 2]>> {
        let around = evaluate(model, &both_ways(directions.into_iter(), step))?;
        let rises = around.chunks(2).map(|pair| [0, 1].map(|k| pair[k].totals.chisq - centre));
        Ok(rises
            .map(|[up, down]| [(up - down) / (2.0 * step), (up + down) / (step * step)])
            .collect())
    };
    let axes = || (0..p).map(|j| axis(p, j)).collect();
    let (near, far) = (differences(axes(), step)?, differences(axes(), 2.0 * step)?);
    let diagonals = differences(pairs(p).map(|(j, k)| axis(p, j) + axis(p, k)).collect(), step)?;
    let mut hessian = Matrix::from_diagonal(&Vector::from_fn(p, |j, _| near[j][1]));
    for ((j, k), [_, second]) in pairs(p).zip(diagonals) {
        hessian[(j, k)] = 0.5 * (second - near[j][1] - near[k][1]);
        hessian[(k, j)] = hessian[(j, k)];
    }
    // Richardson's step takes out the cubic term, which would not shrink with the point.
    Ok((Vector::from_fn(p, |j, _| (4.0 * near[j][0] - far[j][0]) / 3.0), hessian))
}

/// The reported information of `model`, if the estimate is not too near the edge of its valid
/// region.
pub fn measured_information(model: Model, radius: f64) -> Result<Option<LinearInformation>> {
    let Some(radius) = valid_radius(model, radius)? else { return Ok(None) };
    let (p, kind) = (model.dimension(), model.properties().reported);
    let found = linear_information(model, radius, kind)?;
    let [error] = Prober::new(p, p + 4, std::iter::empty()).worst(model.control, 1, |along| {
        let t = &along[0] * radius;
        let mut error = information(model, &t, kind)? - &found.constant;
        found.change.each(Rows::new(t.as_slice(), p), |_, change| error -= unpack(change, p));
        Ok(vec![[error.norm()]])
    })?;
    Ok(Some(LinearInformation { remainder: ALLOWANCE * 2.0 * error / radius.powi(2), ..found }))
}

/// The cubic of `model`, on the same condition.
pub fn measured_cubic(model: Model, radius: f64) -> Result<Option<Cubic>> {
    let Some(radius) = valid_radius(model, radius)? else { return Ok(None) };
    let (p, Evaluation { score, totals, .. }) = (model.dimension(), model.evaluate_origin()?);
    let mut information = linear_information(model, radius, Information::Observed)?;
    information.change = information.change.symmetrized();
    let chisq = chisq_derivatives(model, totals.chisq, STEP * radius)?;
    let mut cubic = Cubic { score, information, chisq, chisq_remainder: f64::INFINITY };

    let polynomials = Polynomials::of_cubic(&cubic);
    let errors = |directions: &[Vector]| {
        let points = Matrix::from_columns(directions) * radius;
        let (rises, scores) = polynomials.evaluate(Rows::new(points.as_slice(), p), Orders::ALL);
        let error = |(k, truth): (usize, Evaluation)| {
            let score = truth.score - Vector::from_column_slice(&scores[k * p..][..p]);
            [score.norm(), (truth.totals - totals - rises[k]).chisq.abs()]
        };
        Ok(evaluate_together(model, &points)?.into_iter().enumerate().map(error).collect())
    };
    let diagonals =
        pairs(p).flat_map(|(j, k)| [1.0, -1.0].map(|sign| axis(p, j) + axis(p, k) * sign));
    let prober = Prober::new(p, p + 4, diagonals);
    let [score, chisq] = prober.worst(model.control, model.properties().batch, errors)?;
    let scale = ALLOWANCE / radius.powi(3);
    (cubic.information.remainder, cubic.chisq_remainder) = (6.0 * scale * score, scale * chisq);
    Ok(Some(cubic))
}
