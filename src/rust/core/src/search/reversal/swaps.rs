//! Makes a reversing set smaller by swaps.
//!
//! A set one smaller than the best is moved out and back: some units are removed and as many put
//! back, each greedily. A long excursion can trade one whole group of rows for another.

use super::goal::Criterion;
use super::greedy::Path;
use super::record::PROGRESS;
use super::refitter::{Move, Refitter, State};
use super::step::{Care, Stepper};
use crate::error::Result;
use crate::kernel::Work;

/// Swaps may take as much work again as the paths took, up to this.
const MOST_AGAIN: Work = Work(1.5e9);
/// Spare members are put back whatever that costs, up to this many.
const MOST_SPARE: usize = 64;

impl<R: Refitter> Stepper<'_, '_, R> {
    /// Puts members back until the set is smaller than the best.
    fn shrink(
        &mut self,
        mut state: State<R::Fit>,
        criterion: Criterion,
        care: Care,
    ) -> Result<Option<State<R::Fit>>> {
        for _ in 0..MOST_SPARE {
            if state.size() < self.record.size_to_beat() {
                return Ok(Some(state));
            }
            let Some(next) = self.step(&state, criterion, Move::Restore, care)? else { break };
            state = next;
        }
        Ok(None)
    }

    /// A better set of the same size, if `depth` moves each way lead to one within the `budget`.
    fn excursion(
        &mut self,
        from: &State<R::Fit>,
        criterion: Criterion,
        ways: [Move; 2],
        depth: usize,
        budget: Work,
    ) -> Result<Option<State<R::Fit>>> {
        let mut state = from.clone();
        for way in ways.into_iter().flat_map(|way| std::iter::repeat(way).take(depth)) {
            if self.spent > budget {
                return Ok(None);
            }
            let Some(next) = self.step(&state, criterion, way, Care::Quick)? else {
                return Ok(None);
            };
            state = next;
        }
        let is_better = self.gap(&state, criterion) < self.gap(from, criterion) - PROGRESS;
        Ok(is_better.then_some(state))
    }

    /// Improves on the ends of the `paths`, as long as the best set is larger than `least`. It may
    /// take this much `extra` work.
    pub fn swap(&mut self, mut paths: Vec<Path<R::Fit>>, least: usize, extra: Work) -> Result<()> {
        let Some(best) = self.record.best.clone() else { return Ok(()) };
        let budget = extra + self.spent + self.spent.min(MOST_AGAIN);
        paths.retain(|path| path.state.size() + 1 >= best.len());
        paths.sort_by_key(|path| path.state.members != best);
        let mut sets: Vec<(Criterion, State<R::Fit>)> = Vec::new();
        for (k, Path { criterion, state, .. }) in paths.into_iter().enumerate() {
            if self.record.size_to_beat() <= least || (k > 0 && self.spent > budget) {
                return Ok(());
            }
            let care = if k == 0 { Care::Careful } else { Care::Quick };
            sets.extend(self.shrink(state, criterion, care)?.map(|state| (criterion, state)));
        }
        // Each depth is about half as much again as the last.
        for depth in std::iter::successors(Some(1_usize), |depth| Some(depth + depth.div_ceil(2))) {
            for ways in [[Move::Remove, Move::Restore], [Move::Restore, Move::Remove]] {
                for (criterion, state) in &mut sets {
                    let mut better = Some(state.clone());
                    while let Some(next) = better {
                        let size = self.record.size_to_beat();
                        if self.spent > budget || size <= least || depth > size {
                            return Ok(());
                        }
                        let Some(next) = self.shrink(next, *criterion, Care::Quick)? else { break };
                        *state = next;
                        better = self.excursion(state, *criterion, ways, depth, budget)?;
                    }
                }
            }
            if sets.is_empty() {
                break;
            }
        }
        Ok(())
    }
}
