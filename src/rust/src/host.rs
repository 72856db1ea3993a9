//! Runs the core on worker threads, while R's own thread serves them.
//!
//! R's thread never computes. It evaluates the R functions that the workers ask for, reports
//! progress and watches for Ctrl-C. So no worker touches R, and a panic ends only a worker.

use std::cell::{Cell, RefCell};
use std::sync::mpsc::{channel, Receiver, RecvTimeoutError, Sender};
use std::sync::Once;
use std::time::{Duration, Instant};

use extendr_api::prelude::{List, Rinternals, Robj};
use fulcrum_core::error::{Error, Result};
use fulcrum_core::kernel::{with_threads, Control};

use crate::failure::{Failure, Fallible};
use crate::r_api;

const POLL: Duration = Duration::from_millis(100);

/// One of R's functions, as workers call it.
pub type Function = Box<dyn Fn(&[f64], usize) -> Result<Vec<f64>> + Sync>;

/// A worker's wish to have one of R's functions evaluated.
struct Call {
    function: usize,
    input: Vec<f64>,
    selector: usize,
    answer: Sender<Option<Vec<f64>>>,
}

/// What stays on R's thread during one call. It runs one piece of work.
pub struct Host {
    /// `None` says that the work is over.
    sender: Sender<Option<Call>>,
    receiver: Cell<Option<Receiver<Option<Call>>>>,
    functions: RefCell<Vec<Robj>>,
    progress: Option<Robj>,
}

/// Tells the host that the work is over, however it ended.
struct CompletionGuard(Sender<Option<Call>>);

impl Drop for CompletionGuard {
    fn drop(&mut self) {
        drop(self.0.send(None));
    }
}

impl Host {
    pub fn new(request: &List) -> Self {
        let (sender, receiver) = channel();
        let progress = request.iter().find(|(name, value)| *name == "progress" && !value.is_null());
        let (receiver, progress) = (Cell::new(Some(receiver)), progress.map(|(_, value)| value));
        Self { sender, receiver, functions: RefCell::default(), progress }
    }

    /// The way for workers to have `function` evaluated.
    pub fn serve_function(&self, function: &Robj) -> Function {
        let (sender, position) = (self.sender.clone(), self.functions.borrow().len());
        self.functions.borrow_mut().push(function.clone());
        Box::new(move |input, selector| {
            let (answer, answered) = channel();
            let call = Call { function: position, input: input.to_vec(), selector, answer };
            sender.send(Some(call)).map_err(|_| Error::External)?;
            answered.recv().ok().flatten().ok_or(Error::External)
        })
    }

    fn answer(&self, call: &Call) -> Fallible<Option<Vec<f64>>> {
        let function = &self.functions.borrow()[call.function];
        Ok(r_api::call(function, &call.input, call.selector as f64)?.as_real_vector())
    }

    fn poll(&self, control: &Control) -> Fallible<()> {
        r_api::check_interrupt()?;
        let (stage, fraction) = control.progress();
        let report = |function: &Robj| r_api::call(function, &[stage as f64], fraction).map(drop);
        self.progress.as_ref().map_or(Ok(()), report)
    }

    /// Serves the workers until they finish or R jumps. Ending releases any that are waiting.
    fn serve(&self, control: &Control) -> Fallible<()> {
        let calls = self.receiver.take().ok_or(Error::Threads)?;
        let mut polled = Instant::now();
        loop {
            match calls.recv_timeout(POLL) {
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
        &self,
        control: &Control,
        threads: usize,
        work: impl FnOnce() -> Fallible<T> + Send,
    ) -> Fallible<T> {
        // A panic is reported through R, so it need not be printed too.
        static QUIET: Once = Once::new();
        QUIET.call_once(|| std::panic::set_hook(Box::new(|_| {})));
        let guard = CompletionGuard(self.sender.clone());
        std::thread::scope(|scope| {
            let start = move || {
                let _guard = guard;
                with_threads(threads, || Ok(work()))
            };
            let worker = std::thread::Builder::new()
                .spawn_scoped(scope, start)
                .map_err(|_| Error::Threads)?;
            let served = self.serve(control);
            if served.is_err() {
                control.cancel();
            }
            let result = worker.join();
            served?;
            result.map_err(Failure::from_panic)??
        })
    }
}
