//! Lower bounds where the information moves with the estimate, but no faster than is proved.
//!
//! The likelihood is concave. So if its slope points inwards all over a sphere, whatever set has
//! gone, then every refit is finite and lies within that.

use super::arrays::{Arrays, Point};
use super::counts::{Counts, Recipe};
use super::line::{scales, Judge, Line};
use super::region::{first_not, Region, Sets};
use super::relaxation::{greatest_eigenvalue, Relaxation};
use super::scores::Terms;
use crate::error::Result;
use crate::interface::{BoundedDrift, Drift};
use crate::kernel::{dot, least_eigenvalue, norm, Control, Rows, Vector, Work};
use crate::units::{Groups, Units};

/// Each radius that is tried is this much more than the last one called for.
const OVERSHOOT: f64 = 1.04;
const MOST_RADII: usize = 12;
/// A larger set is measured from its mean, and not pair by pair.
const SMALL_SET: usize = 30;

/// A fit at one point, in coordinates where its information is the identity.
pub struct Curved<'a> {
    likelihood: &'a dyn BoundedDrift,
    /// `A`, `z` and `r`.
    values: Vec<f64>,
    weights: Vec<f64>,
    pub residuals: Vec<f64>,
    eta: Vec<f64>,
    /// For each row, the most that a step of length 1 moves its term, and how far the target's
    /// gradient does.
    widths: Vec<[f64; 2]>,
    dimension: usize,
    /// The most that the length of the score can be, for rounding.
    unsolved: f64,
    /// What rounding may have done to a product of two rows.
    rounding: f64,
}

/// The greatest distance between two `rows`, and between their products with a `gradient`.
fn spread(rows: Rows, gradient: &[f64]) -> [f64; 2] {
    let distance = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(x, y)| (x - y).powi(2)).sum();
    let squared = match rows.count() <= SMALL_SET {
        true => {
            rows.iter().flat_map(|a| rows.iter().map(move |b| distance(a, b))).fold(0.0, f64::max)
        }
        false => 4.0 * rows.iter().map(|row| dot(row, row)).fold(0.0, f64::max),
    };
    let along = || rows.iter().map(|row| dot(row, gradient));
    [squared.sqrt(), along().fold(f64::MIN, f64::max) - along().fold(f64::MAX, f64::min)]
}

impl<'a> Curved<'a> {
    /// The `arrays` at a `point`, with the `gradient` of any target. `None` if their drift is not
    /// proved.
    pub fn new(arrays: &Arrays<'a>, point: &Point, gradient: Option<&Vector>) -> Option<Self> {
        let (likelihood, p) = (arrays.likelihood.bounded_drift()?, arrays.dimension);
        let gradient = gradient.map_or(Vector::zeros(p), |x| point.root.tr_mul(x).normalize());
        let (gradient, centred) = (gradient.as_slice(), arrays.centred(&point.weights));
        let mut values = Rows::new(&centred, p).times(&point.root);
        let of_row = |row: &[f64]| [norm(row), dot(row, gradient).abs()];
        let mut widths: Vec<[f64; 2]> = values.chunks_exact(p).map(of_row).collect();
        for set in arrays.sets().iter().flat_map(|x| (0..x.count()).map(|k| x.group(k))) {
            let own: Vec<f64> = set.iter().flat_map(|&k| &values[k * p..][..p]).copied().collect();
            let width = spread(Rows::new(&own, p), gradient);
            set.iter().for_each(|&row| widths[row] = width);
        }
        let mut residuals = Vec::with_capacity(widths.len());
        for ((row, &slope), weight) in
            values.chunks_exact_mut(p).zip(&point.slopes).zip(&point.weights)
        {
            row.iter_mut().for_each(|x| *x *= weight.sqrt());
            residuals.push(if slope == 0.0 { 0.0 } else { slope / weight.sqrt() });
        }
        let (rows, rounding) =
            (Rows::new(&values, p), arrays.rounding * point.root.amax().max(1.0));
        let weights = rows.iter().map(|row| dot(row, gradient)).collect();
        let sizes = rows.iter().zip(&residuals).map(|(row, r)| norm(row) * r.abs());
        let unsolved = point.step.norm() + rounding * (1.0 + sizes.sum::<f64>());
        let (eta, dimension) = (point.eta.clone(), p);
        Some(Self {
            likelihood,
            values,
            weights,
            residuals,
            eta,
            widths,
            dimension,
            unsolved,
            rounding,
        })
    }

    fn rows(&self) -> Rows<'_> {
        Rows::new(&self.values, self.dimension)
    }

    fn drifts(&self, radius: f64) -> Vec<Drift> {
        let drift =
            |(&eta, [width, _]): (&f64, &[f64; 2])| self.likelihood.drift(eta, width * radius);
        self.eta.iter().zip(&self.widths).map(drift).collect()
    }

    /// A radius that holds every refit, and the drifts within it, for sets of up to `size` with at
    /// most this `information` and this length of `score`.
    fn radius(&self, size: usize, information: f64, score: f64) -> Option<(f64, Vec<Drift>)> {
        let (information, score) =
            (information + size as f64 * self.rounding, score + self.unsolved);
        let mut radius = OVERSHOOT * score / (1.0 - information);
        for _ in 0..MOST_RADII {
            let drifts =
                self.drifts(Some(radius).filter(|radius| (0.0..f64::MAX).contains(radius))?);
            let left =
                least_eigenvalue(self.rows().gram(|row| drifts[row].mean_least())) - information;
            let needed = Some(score / left).filter(|_| left > 0.0)?;
            if needed < radius {
                return Some((needed, drifts));
            }
            radius = OVERSHOOT * needed;
        }
        None
    }

    /// The most that a refit without such a set takes from the deviance of the rest.
    pub fn gain(&self, size: usize, information: f64, score: f64) -> Option<f64> {
        Some(self.radius(size, information, score)?.0 * (score + self.unsolved))
    }

    /// The same sets, if `M c` has at most the second length. `None` if they may have no finite
    /// estimate.
    pub fn region(&self, size: usize, [information, pull, score]: [f64; 3]) -> Option<Region> {
        let ((radius, drifts), rounding) =
            (self.radius(size, information, score)?, size as f64 * self.rounding);
        let (information, pull) = (information + rounding, pull + rounding);
        let least = least_eigenvalue(self.rows().gram(|row| drifts[row].least)) - information;
        let twist = |row: usize| self.widths[row][1] * drifts[row].rate;
        let twist = radius * greatest_eigenvalue(self.rows().gram(twist));
        let bend = |(drift, [width, _]): (&Drift, &[f64; 2])| drift.rate * width * radius;
        // An estimate is bounded even where its variance is not.
        let least = if least > 0.0 { least } else { f64::NAN };
        Some(Region {
            remainders: [(pull + 0.5 * twist) * radius; 2],
            variance: [twist, twist + (pull + twist).powi(2) / least],
            least,
            moves: Some([(pull + twist) / least, radius]),
            squares: None,
            bends: drifts.iter().zip(&self.widths).map(bend).collect(),
            rounding: 4.0 * self.unsolved,
            relative_rounding: 10.0 * rounding,
        })
    }

    /// The units of a proof about `units`, which must take a matched set whole or not at all.
    /// Either row of a pair takes it.
    pub fn whole_units<'u>(&'u self, units: &'u Units) -> Option<&'u Units> {
        let Some((sets, _)) = self.likelihood.sets() else { return Some(units) };
        let owners = Groups::new(units, self.eta.len());
        let informs = |set: &&[usize]| set.iter().any(|&row| norm(self.rows().row(row)) > 0.0);
        let mut all = (0..sets.count()).map(|set| sets.group(set));
        if matches!(units, Units::Rows(_)) {
            return all.all(|set| set.len() <= 2).then_some(sets);
        }
        let is_whole = |set: &[usize]| set.iter().all(|&row| owners.of(row) == owners.of(set[0]));
        all.filter(informs).all(is_whole).then_some(units)
    }

    /// For sets of up to `most` of some whole `units`.
    pub fn relaxation<'s>(
        &'s self,
        control: &'s Control,
        units: &'s Units,
        most: usize,
    ) -> Relaxation<'s> {
        Relaxation { control, rounding: 0.0, rows: self.rows(), units, levels: &[], most }
    }

    /// No smaller set of `units` reaches the `line`, whose test has these `counts` if it has one.
    /// The result is at most `most + 1`.
    pub fn lower_bound(
        &self,
        control: &Control,
        (line, counts): (Line, Option<&Counts>),
        units: &Units,
        most: usize,
        mut allowed: Work,
    ) -> Result<Option<usize>> {
        let is_served = counts.map_or(true, |counts| match counts.recipe {
            Recipe::Information => true,
            Recipe::Squares => false,
            Recipe::Scores(..) => self.likelihood.sets().is_none(),
        });
        let Some(units) = self.whole_units(units).filter(|_| is_served) else { return Ok(None) };
        let (rows, weights, residuals) = (self.rows(), &self.weights, &self.residuals);
        let (scales, alone) =
            (scales(counts, rows, &vec![false; rows.count()]), Units::Rows(rows.count()));
        let terms = Terms { rows, weights, residuals, units };
        let judge = Judge::new(line, terms, counts, (&scales, &alone));
        let relaxation = self.relaxation(control, units, most);
        let vectors = [weights.clone(), residuals.clone()];
        let found = relaxation.first_possible(&vectors, &mut allowed, |sizes| {
            first_not(most, |k| {
                control.check()?;
                let worst = [sizes.information[k], sizes.lengths[0][k], sizes.lengths[1][k]];
                Ok(self.region(k, worst).is_some_and(|region| judge.rules_out(k, &region, 0)))
            })
        });
        found.map(Some)
    }
}

/// A fit in which each row stands for several copies, and what one copy of each holds.
pub struct Kinds<'a> {
    pub curved: Curved<'a>,
    /// Its `z r` and `z z`.
    pub gains: Vec<f64>,
    pub shares: Vec<f64>,
    /// Its part in each of the sizes that [`Curved::region`] takes.
    sizes: [Vec<f64>; 3],
}

impl<'a> Kinds<'a> {
    pub fn new(curved: Curved<'a>, copies: &[f64]) -> Self {
        let (z, r) = (&curved.weights[..], &curved.residuals[..]);
        let a = &Vec::from_iter(curved.rows().iter().map(norm))[..];
        let each = |(x, y): (&[f64], &[f64])| -> Vec<f64> {
            (0..copies.len()).map(|k| x[k] * y[k] / copies[k].max(1.0)).collect()
        };
        let sizes = [(a, a), (a, z), (a, r)].map(|x| each(x).into_iter().map(f64::abs).collect());
        Self { gains: each((z, r)), shares: each((z, z)), sizes, curved }
    }

    /// Those sizes for some `sets`, by the triangle inequality.
    pub fn sizes(&self, sets: Sets) -> [f64; 3] {
        [0, 1, 2].map(|k| sets.largest_sum(self.sizes[k].iter().copied()))
    }

    /// How much one copy of a `kind` adds to them.
    pub fn doubt(&self, kind: usize) -> f64 {
        self.sizes[0][kind] + self.sizes[2][kind]
    }
}
