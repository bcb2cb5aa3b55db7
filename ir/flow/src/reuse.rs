//! What a flow that runs again and again can keep from its first run.

use std::collections::HashSet;

use crate::*;

#[derive(Debug, Default)]
pub struct Reuse {
    /// The tables that come out the same in every run.
    pub tables: HashSet<StateId>,
    /// The pipelines that serve only to fill those.
    pub skipped: HashSet<usize>,
}

impl Pipeline {
    fn states_read(&self) -> impl Iterator<Item = StateId> {
        let scanned =
            self.legs.iter().filter_map(|leg| if let Input::State(state) = leg.input { Some(state) } else { None });
        scanned.chain(self.steps().filter_map(Step::table_read))
    }
}

impl Flow {
    /// `varies` tells which sources have other rows in each run.
    pub fn reuse(&self, varies: impl Fn(usize) -> bool) -> Reuse {
        let (mut steady, mut reuse) = (HashSet::new(), Reuse::default());
        for pipeline in &self.pipelines {
            let scans_varying =
                |leg: &Leg| matches!(leg.input, Input::Source(source) if varies(source.as_u32() as usize));
            if !pipeline.legs.iter().any(scans_varying) && pipeline.states_read().all(|state| steady.contains(&state)) {
                // Probes change a table that has marks.
                let is_marked =
                    |&sink: &StateId| matches!(self.states[sink], State::Table(Table { mark: Some(_), .. }));
                steady.extend(pipeline.sink().filter(|sink| !is_marked(sink)));
            }
        }
        reuse.tables = steady.into_iter().filter(|&state| matches!(self.states[state], State::Table(_))).collect();
        let mut wanted = HashSet::from([self.result.0]);
        for (number, pipeline) in self.pipelines.iter().enumerate().rev() {
            match pipeline.sink() {
                Some(sink) if reuse.tables.contains(&sink) || !wanted.contains(&sink) => {
                    _ = reuse.skipped.insert(number)
                }
                _ => wanted.extend(pipeline.states_read()),
            }
        }
        reuse
    }
}
