//! The exact conditional likelihood at many points together, each in a lane of the recursion.
//!
//! Every lane uses the trials of `t = 0`, with the chance of success multiplied by the change in
//! the risk. A person who is left out is made certain to be what they were, so that the number of
//! cases is the same in every lane.

use super::recursion::balanced_trials;
use super::Strata;
use crate::error::Result;
use crate::interface::{BatchEvaluation, Evaluation, Removal, Totals};
use crate::kernel::dispatch::{dispatched, multiply_add};
use crate::kernel::lanes::{accumulate, exponentials, products, transposed, Lanes};
use crate::kernel::{cut, Control, Rows, Vector};
use crate::predictor::{Linear, Sparse};

const LANES: usize = 8;
/// The most cells in the recursion of one stratum, each of which has all the lanes.
pub const MOST_CELLS: usize = 200_000;
/// A smaller probability of the observed number of cases may have lost digits to underflow.
const LEAST_CHANCE: f64 = 1e-200;

/// One stratum, as every lane has it.
struct Trials<'a> {
    design: Rows<'a>,
    members: Vec<usize>,
    is_case: Vec<bool>,
    /// Each member's chances of failure and of success at `t = 0`, and the log of that of their own
    /// outcome.
    chances: Vec<([f64; 2], f64)>,
    weight: f64,
}

/// Some points, and their sums over the strata so far.
struct PointGroup<'a> {
    points: Vec<Lanes<LANES>>,
    removals: &'a [Removal<'a>],
    score: Vec<Lanes<LANES>>,
    deviance: Lanes<LANES>,
    chisq: Lanes<LANES>,
}

/// Storage that is reused from stratum to stratum.
#[derive(Default)]
struct Tables {
    /// For each member: failure, success, and 1 or 0 for whether they are there.
    members: Vec<[Lanes<LANES>; 3]>,
    /// Row i, column k: the chance that members i and later have exactly k cases.
    later: Vec<Lanes<LANES>>,
    earlier: Vec<Lanes<LANES>>,
}

#[inline(always)]
fn mix<const FUSED: bool>(
    [failure, success, _]: &[Lanes<LANES>; 3],
    same: Lanes<LANES>,
    fewer: Lanes<LANES>,
) -> Lanes<LANES> {
    let mut mixed = [0.0; LANES];
    for lane in 0..LANES {
        mixed[lane] = multiply_add::<FUSED>(failure[lane], same[lane], success[lane] * fewer[lane]);
    }
    mixed
}

/// Fills in the members' lanes, and returns the log of the chance of their outcomes.
#[inline(always)]
fn set_members<const FUSED: bool>(
    trials: &Trials,
    group: &PointGroup,
    tables: &mut Tables,
) -> Lanes<LANES> {
    let mut logarithms = [0.0; LANES];
    tables.members.clear();
    for ((&row, &is_case), &([failure, success], own)) in
        trials.members.iter().zip(&trials.is_case).zip(&trials.chances)
    {
        let moves = products::<FUSED, LANES>(trials.design.row(row), &group.points);
        let mut member = [[failure; LANES], exponentials::<FUSED, LANES>(moves), [1.0; LANES]];
        member[1].iter_mut().for_each(|x| *x *= success);
        for (lane, removal) in group.removals.iter().enumerate() {
            if removal.factor(row) == 0.0 {
                (member[0][lane], member[1][lane], member[2][lane]) =
                    (f64::from(!is_case), f64::from(is_case), 0.0);
            }
        }
        for lane in 0..LANES {
            logarithms[lane] += member[2][lane] * (own + if is_case { moves[lane] } else { 0.0 });
        }
        tables.members.push(member);
    }
    logarithms
}

#[inline(always)]
fn stratum_loops<const FUSED: bool>(trials: &Trials, group: &mut PointGroup, tables: &mut Tables) {
    let logarithms = set_members::<FUSED>(trials, group, tables);
    let (size, cases) = (trials.members.len(), trials.is_case.iter().filter(|&&case| case).count());
    let (Tables { members, later, earlier }, width) = (tables, cases + 1);
    later.resize((size + 1) * width, [0.0; LANES]);
    later[size * width..].fill([0.0; LANES]);
    later[size * width] = [1.0; LANES];
    for (person, member) in members.iter().enumerate().rev() {
        let (row, next) = later[person * width..].split_at_mut(width);
        let mut fewer = [0.0; LANES];
        for (entry, &same) in row.iter_mut().zip(&*next) {
            (*entry, fewer) = (mix::<FUSED>(member, same, fewer), same);
        }
    }
    let mut inverse = [0.0; LANES];
    for (lane, &chance) in later[cases].iter().enumerate() {
        inverse[lane] = if chance > LEAST_CHANCE { chance.recip() } else { f64::NAN };
        group.deviance[lane] -= 2.0 * trials.weight * (logarithms[lane] + inverse[lane].ln());
    }
    earlier.clear();
    earlier.resize(cases, [0.0; LANES]);
    earlier[0] = [1.0; LANES];
    for (person, member) in members.iter().enumerate() {
        let (mut others, mut fewer) = ([0.0; LANES], [0.0; LANES]);
        let rest = later[(person + 1) * width..][..cases].iter().rev();
        for (entry, rest) in earlier.iter_mut().zip(rest).take(person + 2) {
            for lane in 0..LANES {
                others[lane] = multiply_add::<FUSED>(entry[lane], rest[lane], others[lane]);
            }
            (*entry, fewer) = (mix::<FUSED>(member, *entry, fewer), *entry);
        }
        let mut slopes = [0.0; LANES];
        for lane in 0..LANES {
            let inclusion = member[1][lane] * others[lane] * inverse[lane];
            let residual = member[2][lane] * (f64::from(trials.is_case[person]) - inclusion);
            slopes[lane] = trials.weight * residual;
            group.chisq[lane] +=
                if residual == 0.0 { 0.0 } else { slopes[lane] * residual / inclusion };
        }
        accumulate::<FUSED, LANES>(
            &mut group.score,
            trials.design.row(trials.members[person]),
            slopes,
        );
    }
}

dispatched! {
    fn add_stratum(trials: &Trials, group: &mut PointGroup, tables: &mut Tables) -> () = stratum_loops
}

impl BatchEvaluation for Strata<'_> {
    /// The evaluation at each of `points` without its removed rows, or `None` where this will not
    /// do.
    fn evaluate_points(
        &self,
        control: &Control,
        linear: &Linear,
        _: Option<&Sparse>,
        points: Rows,
        removals: &[Removal],
    ) -> Result<Vec<Option<Evaluation>>> {
        let (base, design) = (linear.base(), linear.rows());
        let group = |some: std::ops::Range<usize>| PointGroup {
            points: transposed(points.part(some.clone())),
            removals: &removals[some],
            score: vec![[0.0; LANES]; design.width()],
            deviance: [0.0; LANES],
            chisq: [0.0; LANES],
        };
        let (mut groups, mut tables): (Vec<_>, _) =
            (cut(0..points.count(), LANES).map(group).collect(), Tables::default());
        for index in 0..self.groups.count() {
            control.check()?;
            let members: Vec<usize> =
                self.groups.group(index).iter().copied().filter(|&row| self.counts[row]).collect();
            let Some(&first) = members.first() else { continue };
            let is_case: Vec<bool> = members.iter().map(|&row| self.case[row]).collect();
            let eta: Vec<f64> = members.iter().map(|&row| base[row]).collect();
            let chances = balanced_trials(&eta, is_case.iter().filter(|&&case| case).count()).1;
            let chances = chances
                .into_iter()
                .zip(&is_case)
                .map(|(pair, &case)| (pair, pair[usize::from(case)].ln()))
                .collect();
            let trials = Trials { design, members, is_case, chances, weight: self.weight(first) };
            groups.iter_mut().for_each(|group| add_stratum(&trials, group, &mut tables));
        }
        let evaluation = |k: usize| {
            let (group, lane) = (&groups[k / LANES], k % LANES);
            let score = Vector::from_fn(design.width(), |j, _| group.score[j][lane]);
            let totals = Totals { deviance: group.deviance[lane], chisq: group.chisq[lane] };
            (totals.deviance + totals.chisq + score.sum()).is_finite().then_some(Evaluation {
                is_valid: true,
                score,
                totals,
            })
        };
        Ok((0..points.count()).map(evaluation).collect())
    }
}
