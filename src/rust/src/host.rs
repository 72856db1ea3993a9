//! Runs the core on worker threads, while R's own thread serves them.
//!
//! R's thread never computes. It evaluates the R functions that the workers ask for, reports
//! progress and watches for Ctrl-C. So no worker touches R, and a panic ends only a worker.

use std::sync::mpsc::{channel, RecvTimeoutError, Sender};
use std::sync::Once;
use std::time::{Duration, Instant};

use extendr_api::prelude::Robj;
use fulcrum_core::error::{Error, Result};
use fulcrum_core::kernel::control::{with_threads, Control};

use crate::arguments::{Arguments, Fields};
use crate::failure::{Failure, Outcome};
use crate::r_api;

/// The fields of every request that say how it is to be run.
pub const SETTINGS: Fields = &["threads", "max_visits", "progress"];

const POLL: Duration = Duration::from_millis(100);

/// A worker's wish to have one of R's functions evaluated.
struct Call {
    function: usize,
    input: Vec<f64>,
    depth: usize,
    answer: Sender<Option<Vec<f64>>>,
}

/// What a worker is given: the means to be stopped, and the way to each of R's functions.
pub struct WorkerContext {
    pub control: Control,
    calls: Sender<Option<Call>>,
}

/// The receiving end of a [`WorkerContext`], which stays on R's thread.
pub struct Host {
    calls: std::sync::mpsc::Receiver<Option<Call>>,
    functions: Vec<Option<Robj>>,
    progress: Option<Robj>,
    threads: usize,
}

impl WorkerContext {
    /// The function at this position, for workers to call.
    pub fn function(
        &self,
        function: usize,
    ) -> impl Fn(&[f64], usize) -> Result<Vec<f64>> + Sync + '_ {
        move |input, depth| {
            self.control.check()?;
            let (answer, answered) = channel();
            let call = Call { function, input: input.to_vec(), depth, answer };
            self.calls.send(Some(call)).map_err(|_| Error::External)?;
            answered.recv().ok().flatten().ok_or(Error::External)
        }
    }
}

/// Tells the host that the work is over, however it ended.
struct CompletionGuard<'a>(&'a WorkerContext);

impl Drop for CompletionGuard<'_> {
    fn drop(&mut self) {
        drop(self.0.calls.send(None));
    }
}

impl Host {
    pub fn new(
        settings: &Arguments,
        functions: Vec<Option<Robj>>,
    ) -> Result<(Self, WorkerContext)> {
        let (sender, calls) = channel();
        let host = Self {
            calls,
            functions,
            progress: settings.optional("progress").cloned(),
            threads: settings.count("threads")?,
        };
        let control = Control::with_max_visits(settings.optional_number("max_visits")?);
        Ok((host, WorkerContext { control, calls: sender }))
    }

    fn answer(&self, call: &Call) -> Outcome<Option<Vec<f64>>> {
        let Some(Some(function)) = self.functions.get(call.function) else { return Ok(None) };
        Ok(r_api::call(function, &call.input, call.depth as f64)?.as_real_vector())
    }

    fn poll(&self, control: &Control) -> Outcome<()> {
        r_api::check_interrupt()?;
        let (stage, fraction) = control.progress();
        let report = |function: &Robj| r_api::call(function, &[stage as f64], fraction).map(drop);
        self.progress.as_ref().map_or(Ok(()), report)
    }

    /// Serves the workers until they finish or R jumps. Ending releases any that are waiting.
    fn serve(self, control: &Control) -> Outcome<()> {
        let mut polled = Instant::now();
        loop {
            match self.calls.recv_timeout(POLL) {
                Ok(Some(call)) => drop(call.answer.send(self.answer(&call)?)),
                Err(RecvTimeoutError::Timeout) => {}
                Ok(None) | Err(RecvTimeoutError::Disconnected) => return Ok(()),
            }
            if polled.elapsed() >= POLL {
                self.poll(control)?;
                polled = Instant::now();
            }
        }
    }

    pub fn run<T: Send>(
        self,
        context: &WorkerContext,
        work: impl FnOnce() -> Result<T> + Send,
    ) -> Outcome<T> {
        // A panic is reported through R, so it need not be printed too.
        static QUIET: Once = Once::new();
        QUIET.call_once(|| std::panic::set_hook(Box::new(|_| {})));
        let threads = self.threads;
        std::thread::scope(|scope| {
            let start = move || {
                let _guard = CompletionGuard(context);
                with_threads(threads, work)
            };
            let worker = std::thread::Builder::new()
                .spawn_scoped(scope, start)
                .map_err(|_| Error::Threads)?;
            let served = self.serve(&context.control);
            if served.is_err() {
                context.control.cancel();
            }
            let result = worker.join();
            served?;
            Ok(result.map_err(Failure::from_panic)??)
        })
    }
}

/// Runs work that needs none of R's functions.
pub fn run_plain<T: Send>(
    request: &Arguments,
    work: impl FnOnce(&Control) -> Result<T> + Send,
) -> Outcome<T> {
    let (host, context) = Host::new(request, Vec::new())?;
    host.run(&context, || work(&context.control))
}
