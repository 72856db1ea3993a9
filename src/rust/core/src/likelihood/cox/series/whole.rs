//! The cubic of all the data, collected in one walk over the times.
//!
//! The log-likelihood is linear, less the sum over the steps of `c ln L`, where `L` is the risk of
//! the set. So its derivatives are the cumulants of the design in each set.

use std::ops::Range;

use super::exposure::{Exposure, Sizes};
use super::risk_sets::{Moment, RiskSets, StepSums};
use crate::error::Result;
use crate::interface::{Cubic, LinearInformation};
use crate::kernel::range_sums::RangeSums;
use crate::kernel::triangle::{add_crossed, add_square, triangle_size, unpack, LinearMatrix};
use crate::kernel::{
    add_scaled, cut, dot, map_each, norm, sorted_eigen, Control, Matrix, Rows, Vector, BLOCK, PARTS,
};

/// The sums over some cells.
struct CumulantSums {
    /// The third cumulants, without their raw third moments.
    third: LinearMatrix,
    /// Terms of that which wait for a matrix product: triangles, and their rates.
    waiting: [Vec<f64>; 2],
    /// The sum of the steps' `c m m'`, for their means `m`.
    means: Vec<f64>,
    chisq_gradient: Vec<f64>,
    chisq_hessian: Vec<f64>,
    /// An estimate of the cubic term in chi-squared from the curvature of `Theta`.
    tied_remainder: f64,
    /// For each time: its hazard; the part that an event escapes; `Theta`; and the events' rarity
    /// times the slope of that.
    times: Vec<[f64; 4]>,
    /// Each cell's [`Exposure`].
    exposures: Vec<f64>,
}

impl CumulantSums {
    fn new(p: usize) -> Self {
        Self {
            third: LinearMatrix::zero(p),
            waiting: Default::default(),
            means: vec![0.0; triangle_size(p)],
            chisq_gradient: vec![0.0; p],
            chisq_hessian: vec![0.0; triangle_size(p)],
            tied_remainder: 0.0,
            times: Vec::new(),
            exposures: Vec::new(),
        }
    }

    /// Adds `(rate . t)` times a combination of the two sums' second moments and squared first
    /// ones.
    fn push(&mut self, Moment { at_risk, failing, .. }: &Moment, weights: [f64; 4], rate: &[f64]) {
        let start = self.waiting[0].len();
        self.waiting[0].extend(
            at_risk
                .second
                .iter()
                .zip(&failing.second)
                .map(|(a, b)| weights[0] * a + weights[1] * b),
        );
        add_square(&mut self.waiting[0][start..], weights[2], &at_risk.first);
        if weights[3] != 0.0 {
            add_square(&mut self.waiting[0][start..], weights[3], &failing.first);
        }
        self.waiting[1].extend_from_slice(rate);
    }

    fn flush(&mut self) {
        let (p, [triangles, rates]) = (self.chisq_gradient.len(), &mut self.waiting);
        self.third.add_terms(Rows::new(triangles, triangle_size(p)), Rows::new(rates, p));
        self.waiting.iter_mut().for_each(Vec::clear);
    }

    fn add_time(&mut self, moment: &Moment, steps: &StepSums, sizes: &Sizes) {
        let (Moment { at_risk, failing, rarity, .. }, w) = (moment, &steps.sums);
        let ([theta, slope, curvature], tied) = (steps.theta(), failing.value > 0.0);
        self.push(
            moment,
            [-3.0 * w[2][0], 3.0 * w[2][1], 2.0 * w[3][0], 6.0 * w[3][2]],
            &at_risk.first,
        );
        add_square(&mut self.means, w[2][0], &at_risk.first);
        self.times.push([w[1][0], w[1][1], theta, rarity.value * slope]);

        // Chi-squared is the rarity times Theta, which is homogeneous in the two risks.
        let by_failing = if tied { (theta - slope * at_risk.value) / failing.value } else { 0.0 };
        let gradient: Vec<f64> = at_risk
            .first
            .iter()
            .zip(&failing.first)
            .map(|(a, b)| slope * a + by_failing * b)
            .collect();
        add_scaled(&mut self.chisq_gradient, rarity.value, &gradient);
        add_scaled(&mut self.chisq_gradient, -theta, &rarity.first);
        add_scaled(&mut self.chisq_hessian, rarity.value * slope, &at_risk.second);
        add_scaled(&mut self.chisq_hessian, theta, &rarity.second);
        add_crossed(&mut self.chisq_hessian, -1.0, &gradient, &rarity.first);
        if tied {
            self.push(
                moment,
                [3.0 * w[2][1], -3.0 * w[2][2], -6.0 * w[3][1], -2.0 * w[3][3]],
                &failing.first,
            );
            add_crossed(&mut self.means, -w[2][1], &at_risk.first, &failing.first);
            add_square(&mut self.means, w[2][2], &failing.first);
            let mut apart = at_risk.first.clone();
            add_scaled(&mut apart, -at_risk.value / failing.value, &failing.first);
            add_scaled(&mut self.chisq_hessian, rarity.value * by_failing, &failing.second);
            add_square(&mut self.chisq_hessian, rarity.value * curvature, &apart);
            let (contrast, size) =
                (sizes.contrast(moment), (rarity.value * curvature).abs() * at_risk.value.powi(2));
            let drift = [at_risk, failing, rarity]
                .iter()
                .map(|sum| (sum.spread() / sum.value).sqrt())
                .sum::<f64>();
            let steepness = at_risk.value / steps.least;
            self.tied_remainder += sizes.tilt.powi(2)
                * size
                * contrast
                * (contrast * (steepness * contrast + drift) + sizes.spreads(moment));
        }
    }

    fn over(
        sets: &RiskSets,
        cells: &[Range<usize>],
        sizes: &Sizes,
        control: &Control,
    ) -> Result<Self> {
        let (p, mut sums) = (sets.design.width(), Self::new(sets.design.width()));
        for times in cells {
            control.check()?;
            let (first, mut exposure) = (sums.times.len(), Exposure::new(p));
            sets.walk(times.clone(), |_, moment| {
                let steps =
                    sets.step_sums(moment.events, moment.at_risk.value, moment.failing.value);
                sums.add_time(moment, &steps, sizes);
                exposure.add(moment, &steps, sizes);
            });
            sums.times[first..].reverse();
            sums.exposures.append(&mut exposure.sums);
            sums.flush();
        }
        Ok(sums)
    }

    fn append(&mut self, mut other: Self) {
        self.third.add(&other.third);
        add_scaled(&mut self.means, 1.0, &other.means);
        add_scaled(&mut self.chisq_gradient, 1.0, &other.chisq_gradient);
        add_scaled(&mut self.chisq_hessian, 1.0, &other.chisq_hessian);
        self.tied_remainder += other.tied_remainder;
        self.times.append(&mut other.times);
        self.exposures.append(&mut other.exposures);
    }
}

/// The sums over the rows: the score, the raw second and third moments, and the matrices that bound
/// the fourth moments and the third derivative of chi-squared.
fn over_rows(
    sets: &RiskSets,
    times: &[[f64; 4]],
    control: &Control,
) -> Result<(Vector, [Matrix; 3], LinearMatrix)> {
    let (cox, design, p) = (sets.cox, sets.design, sets.design.width());
    let [hazards, gains] =
        [0, 3].map(|k| RangeSums::new(&times.iter().map(|time| time[k]).collect::<Vec<_>>(), 1));
    // A row's expected events, and its weight in chi-squared.
    let weights = |row: usize| {
        let (span, risk) = (cox.timeline.spans[row].clone(), sets.risks[row]);
        let [_, escaped, theta, _] = if cox.event[row] { times[span.end - 1] } else { [0.0; 4] };
        let own = if cox.event[row] { sets.rarity(row) * theta } else { 0.0 };
        [risk * (hazards.sum(span.clone()) - escaped), risk * gains.sum(span) + own]
    };
    let empty = || (Vector::zeros(p), [(); 3].map(|()| Matrix::zeros(p, p)), LinearMatrix::zero(p));
    let spans: Vec<_> = cut(0..design.count(), design.count().div_ceil(PARTS).max(BLOCK)).collect();
    let parts = map_each(control, &spans, |span| {
        let (mut score, mut matrices, mut third) = empty();
        for block in cut(span.clone(), BLOCK) {
            let (rows, found): (_, Vec<_>) =
                (design.part(block.clone()), block.clone().map(weights).collect());
            let observed = |row: usize| if cox.event[row] { cox.weights[row] } else { 0.0 };
            score += rows.combine(
                &block.zip(&found).map(|(row, found)| observed(row) - found[0]).collect::<Vec<_>>(),
            );
            matrices[0] += rows.gram(|k| found[k][0]);
            matrices[1] += rows.gram(|k| found[k][0] * dot(rows.row(k), rows.row(k)));
            matrices[2] += rows.gram(|k| found[k][1] * norm(rows.row(k)));
            let rates: Vec<f64> = rows
                .iter()
                .zip(&found)
                .flat_map(|(x, found)| x.iter().map(|x| found[0] * x))
                .collect();
            third.add_squares(rows, Rows::new(&rates, p));
        }
        Ok((score, matrices, third))
    })?;
    let mut total = empty();
    for (score, matrices, third) in parts {
        total.0 += score;
        total.1.iter_mut().zip(matrices).for_each(|(sum, matrix)| *sum += matrix);
        total.2.add(&third);
    }
    Ok(total)
}

/// The cubic, and each cell's [`Exposure`]. See "Cox models" in docs/mathematics.md for the bounds.
pub fn expand(sets: &RiskSets, sizes: &Sizes, control: &Control) -> Result<(Cubic, Vec<f64>)> {
    let (p, cells): (_, Vec<_>) = (sets.design.width(), sets.cells().collect());
    let groups: Vec<_> = cells.chunks(cells.len().div_ceil(PARTS).max(1)).collect();
    let mut sums = CumulantSums::new(p);
    for part in map_each(control, &groups, |cells| CumulantSums::over(sets, cells, sizes, control))?
    {
        sums.append(part);
    }
    let (score, [second, fourth, chisq_third], mut third) = over_rows(sets, &sums.times, control)?;
    third.add(&sums.third);
    let greatest = |matrix: Matrix| sizes.tilt.powi(2) * sorted_eigen(matrix).0[0];
    let cubic = Cubic {
        score,
        information: LinearInformation {
            radius: sizes.radius,
            constant: second - unpack(&sums.means, p),
            change: third.symmetrized(),
            remainder: 3.0 * greatest(fourth),
        },
        chisq: (Vector::from_vec(sums.chisq_gradient), unpack(&sums.chisq_hessian, p)),
        chisq_remainder: 4.0 / 6.0 * greatest(chisq_third) + sums.tied_remainder,
    };
    Ok((cubic, sums.exposures))
}
