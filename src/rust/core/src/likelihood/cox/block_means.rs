//! The risk-set means of a sweep, in the columns that each block of a sparse design has to itself.
//!
//! A block's moments change only when one of its own rows joins or leaves. So it is only then that
//! they are added to the means, times all the hazard since they last changed.

use crate::kernel::lanes::{accumulate, add_product, Lanes};
use crate::predictor::Sparse;

/// A sum, and what rounding has taken from it. The hazard of the last few survivors would otherwise
/// hide the digits of all that came before.
type Compensated<const N: usize> = [Lanes<N>; 2];

pub struct BlockMeans<'a, const N: usize> {
    pub design: &'a Sparse,
    /// The hazard of this period so far, and at each block's first slot, that when it last changed.
    hazard: Compensated<N>,
    stamps: Vec<Option<Compensated<N>>>,
    /// The first slots of the blocks that have changed in this period.
    touched: Vec<usize>,
    /// For each slot, the sum of its entries times their rows' risks, and its mean.
    moments: Vec<Lanes<N>>,
    pub means: Vec<Lanes<N>>,
    /// The rows that fail at a tied time, with their risks.
    pub failing: Vec<(usize, Lanes<N>)>,
}

impl<'a, const N: usize> BlockMeans<'a, N> {
    pub fn new(design: &'a Sparse) -> Self {
        let (count, none) = (design.slots(), [0.0; N]);
        let moments = vec![none; count];
        let (means, stamps) = (moments.clone(), vec![None; count]);
        Self { design, hazard: [none; 2], stamps, touched: vec![], moments, means, failing: vec![] }
    }

    /// The slots of the block that starts at the `first`.
    #[inline(always)]
    fn slots(&self, first: usize) -> std::ops::Range<usize> {
        let (width, shared) = self.design.widths();
        first..first + width - shared
    }

    /// Brings one block's means up to date.
    #[inline(always)]
    fn settle<const FUSED: bool>(&mut self, block: usize) {
        let Some([sum, lost]) = self.stamps[block].replace(self.hazard) else {
            return self.touched.push(block);
        };
        let ([mut since, lost_now], own) = (self.hazard, self.slots(block));
        for lane in 0..N {
            since[lane] = (since[lane] - sum[lane]) + (lost_now[lane] - lost[lane]);
        }
        for (mean, moment) in self.means[own.clone()].iter_mut().zip(&self.moments[own]) {
            *mean = add_product::<FUSED, N>(*mean, since, *moment);
        }
    }

    /// Adds a row to the risk set, or with a negative `risk` takes it out.
    #[inline(always)]
    pub fn add_row<const FUSED: bool>(&mut self, row: usize, risk: Lanes<N>) {
        let (block, x) = self.design.own(row);
        self.settle::<FUSED>(block);
        accumulate::<FUSED, N>(&mut self.moments[block..], x, risk);
    }

    /// Adds one time's `rise` in the hazard, of which its tied events have `escaped` a part.
    #[inline(always)]
    pub fn add_time<const FUSED: bool>(&mut self, rise: Lanes<N>, escaped: Lanes<N>) {
        let [mut sum, mut lost] = self.hazard;
        for lane in 0..N {
            let before = sum[lane];
            sum[lane] += rise[lane];
            lost[lane] += rise[lane] - (sum[lane] - before);
        }
        self.hazard = [sum, lost];
        while let Some((row, risk)) = self.failing.pop() {
            let (block, x) = self.design.own(row);
            let spared = add_product::<FUSED, N>([0.0; N], risk, escaped.map(|x| -x));
            accumulate::<FUSED, N>(&mut self.means[block..], x, spared);
        }
    }

    /// Empties the risk set.
    #[inline(always)]
    pub fn end_period<const FUSED: bool>(&mut self) {
        while let Some(block) = self.touched.pop() {
            self.settle::<FUSED>(block);
            self.stamps[block] = None;
            let own = self.slots(block);
            self.moments[own].fill([0.0; N]);
        }
        self.hazard = [[0.0; N]; 2];
    }
}
