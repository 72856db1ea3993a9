//! Bates and Watts's (1980) relative curvatures of a least-squares model.
//!
//! The accelerations span at most p (p + 1) / 2 directions beyond the tangent plane. One QR of the
//! velocities and accelerations together gives both arrays, and never the rest of the residual
//! space.

use crate::error::Result;
use crate::fit::Fit;
use crate::interface::Information;
use crate::kernel::qr::triangular_root;
use crate::kernel::{norm, sorted_eigen, Matrix, Vector};

/// An array of symmetric p by p faces, and its two summaries.
pub struct CurvatureArray {
    /// The faces.
    pub faces: Vec<Matrix>,
    /// The root mean square of the curvature over all directions.
    pub rms: f64,
    /// The greatest curvature in any direction.
    pub max: f64,
}

impl CurvatureArray {
    fn new(faces: Vec<Matrix>, p: usize) -> Self {
        let sum: f64 =
            faces.iter().map(|face| 2.0 * face.norm_squared() + face.trace().powi(2)).sum();
        // The greatest curvature is not a concave problem, so ascend from every face's extremes.
        let starts = faces.iter().flat_map(|face| {
            let vectors = sorted_eigen(face.clone()).1;
            [vectors.column(0).into_owned(), vectors.column(p - 1).into_owned()]
        });
        let max = starts.take(64).map(|start| ascend(&faces, start)).fold(0.0, f64::max);
        Self { rms: (sum / (p * (p + 2)) as f64).sqrt(), max, faces }
    }
}

/// Alternates between the acceleration of a direction and the direction that best follows it.
fn ascend(faces: &[Matrix], mut direction: Vector) -> f64 {
    let mut best = 0.0;
    for _ in 0..500 {
        let acceleration: Vec<f64> =
            faces.iter().map(|face| direction.dot(&(face * &direction))).collect();
        let curvature = norm(&acceleration);
        if curvature <= best * (1.0 + 1e-14) {
            break;
        }
        best = curvature;
        let blend: Matrix =
            faces.iter().zip(acceleration).map(|(face, weight)| face * weight).sum();
        direction = sorted_eigen(blend).1.column(0).into_owned();
    }
    best
}

/// The parameter-effects and intrinsic arrays, or `None` unless the model is least squares.
pub fn relative_curvatures(fit: &Fit, dispersion: f64) -> Result<Option<[CurvatureArray; 2]>> {
    let (model, p) = (fit.model(), fit.dimension());
    let derivatives = model.origin(Information::Observed)?;
    let Some(accelerations) = derivatives.accelerations()? else { return Ok(None) };
    if model.properties().linear_score {
        let flat = |count: usize| CurvatureArray {
            faces: vec![Matrix::zeros(p, p); count],
            rms: 0.0,
            max: 0.0,
        };
        return Ok(Some([flat(p), flat(0)]));
    }
    let pairs = p * (p + 1) / 2;
    let position = |j: usize, k: usize| p + j.max(k) * (j.max(k) + 1) / 2 + j.min(k);
    let root = triangular_root(model.control, fit.rows(), p + pairs, |row, out| {
        out.fill(0.0);
        if model.counts(row) {
            let (velocity, second) = accelerations(row);
            for j in 0..p {
                out[j] = velocity[j];
                (0..=j).for_each(|k| out[position(j, k)] = second[(j, k)]);
            }
        }
    })?;
    let radius = (dispersion * p as f64).sqrt();
    let face = |index: usize| Matrix::from_fn(p, p, |j, k| radius * root[(index, position(j, k))]);
    Ok(Some([0..p, p..p + pairs].map(|faces| CurvatureArray::new(faces.map(face).collect(), p))))
}
