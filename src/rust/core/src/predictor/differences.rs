//! Derivatives by central differences, extrapolated to a step of zero (Ridders, 1982).
//!
//! Differences are taken along the columns of a map: the parameters' axes at first, and later the
//! whitened directions, along which strongly correlated parameters allow much longer steps.

use crate::error::Result;
use crate::kernel::{Matrix, Vector};

/// How many times the first step is halved.
const LEVELS: usize = 8;

type Function<'a> = &'a dyn Fn(&[f64]) -> Result<Vec<f64>>;

/// A function of many values, near one point.
pub struct Differences<'a> {
    values: Function<'a>,
    point: &'a Vector,
    directions: &'a Matrix,
    /// The values at the point.
    pub centre: Vec<f64>,
}

/// The entry of Richardson's table that agrees best with its neighbours. NaN never wins.
fn extrapolate(mut column: [f64; LEVELS]) -> f64 {
    let (mut best, mut least_error) = (f64::NAN, f64::INFINITY);
    for order in 1..LEVELS {
        let factor = 4.0_f64.powi(order as i32);
        for level in 0..LEVELS - order {
            let (coarse, fine) = (column[level], column[level + 1]);
            column[level] = fine + (fine - coarse) / (factor - 1.0);
            // Rounding grows as the step shrinks, and can make fine entries agree by chance.
            let error = (column[level] - coarse).abs() * 2.0_f64.powi((level + order) as i32);
            if error < least_error {
                (best, least_error) = (column[level], error);
            }
        }
    }
    best
}

impl<'a> Differences<'a> {
    pub fn new(values: Function<'a>, point: &'a Vector, directions: &'a Matrix) -> Result<Self> {
        Ok(Self { values, point, directions, centre: values(point.as_slice())? })
    }

    /// The values at `+step` and `-step`, for each of `levels` halvings of the step.
    fn ladder(&self, step: &Vector, levels: usize) -> Result<Vec<f64>> {
        let mut points = Vec::new();
        for level in 0..levels {
            let step = step * 0.5_f64.powi(level as i32);
            points.extend((self.point + &step).iter().chain((self.point - &step).iter()));
        }
        (self.values)(&points)
    }

    /// The size of the change over `step`, and the fraction of it that is not linear.
    fn probe(&self, step: &Vector) -> Result<(f64, f64)> {
        let (n, ladder) = (self.centre.len(), self.ladder(step, 2)?);
        let (mut change, mut nonlinearity) = (0.0, 0.0);
        for (i, centre) in self.centre.iter().enumerate().filter(|(_, x)| x.is_finite()) {
            let [up, down, half_up, half_down] = [0, 1, 2, 3].map(|k| ladder[k * n + i] - centre);
            change += (up - down).powi(2);
            nonlinearity +=
                (up + down).powi(2) + 4.0 * (up - down - 2.0 * (half_up - half_down)).powi(2);
        }
        Ok((change.sqrt(), (nonlinearity / change).sqrt()))
    }

    /// For each direction, the longest step over which the function is still nearly linear.
    ///
    /// No step is shorter than the parameters' own `scales` allow. In a poorly determined direction
    /// the first-order changes cancel, so the function looks bent long before it stops being
    /// smooth.
    pub fn choose_steps(&self, scales: Option<&[f64]>) -> Result<Vec<f64>> {
        let size = self.centre.iter().filter(|x| x.is_finite()).map(|x| x * x).sum::<f64>().sqrt();
        let guess = |x: &f64| if *x == 0.0 { 1e-7 } else { 1e-7 * x.abs() };
        let scales = scales.map_or_else(|| self.point.iter().map(guess).collect(), <[f64]>::to_vec);
        let choose = |direction: Vector| -> Result<f64> {
            let mut step =
                direction.component_div(&Vector::from_column_slice(&scales)).norm().recip();
            let mut previous_change = 0.0;
            for _ in 0..80 {
                let (change, nonlinearity) = self.probe(&(&direction * (4.0 * step)))?;
                let lost_in_rounding = change <= 1e-9 * size;
                let is_linear = nonlinearity <= 0.1 && previous_change <= 0.5 * size;
                if !(lost_in_rounding || is_linear) {
                    break;
                }
                (step, previous_change) = (4.0 * step, change);
            }
            Ok(step)
        };
        self.directions.column_iter().map(|direction| choose(direction.into())).collect()
    }

    /// The first and second derivatives along `step`, for each value.
    fn along(&self, step: &Vector) -> Result<Vec<[f64; 2]>> {
        let (n, ladder) = (self.centre.len(), self.ladder(step, LEVELS)?);
        let derivatives = |(i, centre): (usize, &f64)| {
            let (mut first, mut second) = ([0.0; LEVELS], [0.0; LEVELS]);
            for level in 0..LEVELS {
                let (up, down) = (ladder[2 * level * n + i], ladder[(2 * level + 1) * n + i]);
                let reach = 2.0_f64.powi(level as i32);
                first[level] = 0.5 * (up - down) * reach;
                second[level] = ((up - centre) + (down - centre)) * reach * reach;
            }
            [extrapolate(first), extrapolate(second)]
        };
        Ok(self.centre.iter().enumerate().map(derivatives).collect())
    }

    /// The gradient and, if asked for, the second derivatives, both stored by rows.
    pub fn derivatives(&self, steps: &[f64], with_second: bool) -> Result<(Vec<f64>, Vec<f64>)> {
        let (n, p) = (self.centre.len(), steps.len());
        let step = |j: usize| self.directions.column(j) * steps[j];
        let axes = (0..p).map(|j| self.along(&step(j))).collect::<Result<Vec<_>>>()?;
        let gradient = (0..n * p).map(|k| axes[k % p][k / p][0] / steps[k % p]).collect();
        if !with_second {
            return Ok((gradient, Vec::new()));
        }
        let mut second = vec![0.0; n * p * p];
        for (j, k) in (0..p).flat_map(|j| (0..=j).map(move |k| (j, k))) {
            let diagonal =
                if j == k { None } else { Some(self.along(&((step(j) + step(k)) * 0.5))?) };
            for (i, face) in second.chunks_exact_mut(p * p).enumerate() {
                let mean = 0.5 * (axes[j][i][1] + axes[k][i][1]);
                let scaled = diagonal.as_ref().map_or(mean, |both| 2.0 * both[i][1] - mean);
                face[j * p + k] = scaled / (steps[j] * steps[k]);
                face[k * p + j] = face[j * p + k];
            }
        }
        Ok((gradient, second))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn second_derivatives_hold_for_parameters_of_very_different_sizes() {
        let mean = |b: &[f64]| b[0] * (b[1] * 3e4 + b[2]).exp();
        let values = |points: &[f64]| Ok(points.chunks(3).map(mean).collect());
        let (point, axes) = (Vector::from_vec(vec![2e6, 1e-5, 0.0]), Matrix::identity(3, 3));
        let differences = Differences::new(&values, &point, &axes).unwrap();
        let (first, second) =
            differences.derivatives(&differences.choose_steps(None).unwrap(), true).unwrap();
        let f = mean(point.as_slice());
        for (found, wanted) in
            [(first[1], 3e4 * f), (second[1], 3e4 * f / 2e6), (second[5], 3e4 * f), (second[8], f)]
        {
            assert!((found / wanted - 1.0).abs() < 1e-8, "{found} against {wanted}");
        }
    }
}
