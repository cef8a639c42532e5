//! Group commit: one task writes whatever has queued up while its last transaction ran.

use std::mem;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use super::batch::{Books, Claim, Decision};
use super::reservation::Settlement;
use super::{Charge, LedgerError, Reservation};
use crate::store::StoreError;
use crate::tasks::Tasks;

const MAX_BATCH: usize = 512;
const GATHERING_ROUNDS: usize = 8;
const RETRY_PAUSE: Duration = Duration::from_secs(1);

enum Answer {
    New(oneshot::Sender<Result<Reservation, LedgerError>>, Writer),
    Replaced(oneshot::Sender<Decision>),
}

#[expect(clippy::large_enum_variant, reason = "each call sends one of each, and a box would cost it an allocation")]
enum Job {
    Reserve(Claim, Answer),
    Settle(Settlement, Option<oneshot::Sender<()>>),
}

/// The queue is unbounded so that `Drop` can use it; it holds at most two jobs for each call in flight.
#[derive(Clone)]
pub struct Writer(mpsc::UnboundedSender<Job>);

impl Writer {
    /// Runs until `tasks` stops, and then writes what is still queued.
    pub fn start(books: Books, tasks: &Tasks) -> Self {
        let (sender, jobs) = mpsc::unbounded_channel();
        tasks.spawn(Worker { books, unwritten: Vec::new(), retry_at: Instant::now() }.run(jobs, tasks.clone()));
        Self(sender)
    }

    pub async fn reserve(&self, claim: Claim) -> Result<Reservation, LedgerError> {
        let (answer, answered) = oneshot::channel();
        let _ = self.0.send(Job::Reserve(claim, Answer::New(answer, self.clone())));
        answered.await.unwrap_or(Err(LedgerError::Unavailable))
    }

    pub async fn replace(&self, claim: Claim) -> Decision {
        let (answer, answered) = oneshot::channel();
        let _ = self.0.send(Job::Reserve(claim, Answer::Replaced(answer)));
        answered.await.unwrap_or(Err(LedgerError::Unavailable))
    }

    /// A settlement that never gets written leaves its reservation, which the next start settles as an estimate.
    pub fn settle(&self, settlement: Result<Settlement, StoreError>, done: Option<oneshot::Sender<()>>) {
        match settlement {
            Ok(settlement) => drop(self.0.send(Job::Settle(settlement, done))),
            Err(error) => tracing::error!("cannot settle a call: {error}"),
        }
    }
}

/// Lets the requests that are ready to run queue their jobs first, since much of a commit's cost is the same
/// for one call as for many. It waits for nothing else, so an idle server loses no time.
async fn gather(queue: &mut mpsc::UnboundedReceiver<Job>, jobs: &mut Vec<Job>) {
    for _ in 0..GATHERING_ROUNDS {
        tokio::task::yield_now().await;
        let before = jobs.len();
        jobs.extend(std::iter::from_fn(|| queue.try_recv().ok()).take(MAX_BATCH - before));
        if jobs.len() == before {
            break;
        }
    }
}

struct Worker {
    books: Books,
    /// Settlements whose transaction failed. They are retried apart, so that they cannot fail new work.
    unwritten: Vec<Settlement>,
    retry_at: Instant,
}

impl Worker {
    async fn run(mut self, mut queue: mpsc::UnboundedReceiver<Job>, tasks: Tasks) {
        let mut jobs = Vec::new();
        loop {
            tokio::select! {
                biased;
                () = sleep_until(self.retry_at), if !self.unwritten.is_empty() => self.retry().await,
                1.. = queue.recv_many(&mut jobs, MAX_BATCH) => {
                    gather(&mut queue, &mut jobs).await;
                    self.write(&mut jobs).await;
                }
                () = tasks.stopping() => return self.retry().await,
            }
        }
    }

    async fn write(&mut self, jobs: &mut Vec<Job>) {
        let (mut claims, mut answers, mut settlements, mut waiting) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for job in jobs.drain(..) {
            match job {
                Job::Reserve(claim, answer) => {
                    claims.push(claim);
                    answers.push(answer);
                }
                Job::Settle(settlement, done) => {
                    settlements.push(settlement);
                    waiting.extend(done);
                }
            }
        }
        match self.books.commit(&claims, &settlements).await {
            Ok(decisions) => {
                for ((claim, decision), answer) in claims.into_iter().zip(decisions).zip(answers) {
                    match answer {
                        // If the client has gone, the reservation drops here and settles itself.
                        Answer::New(answer, writer) => {
                            drop(answer.send(decision.map(|grant| Reservation::new(claim.hold, grant, writer))))
                        }
                        Answer::Replaced(answer) => drop(answer.send(decision)),
                    }
                }
            }
            Err(failure) => {
                tracing::error!("cannot write the ledger: {}", failure.cause);
                // A failed COMMIT may have gone through. Settling a reservation that does not exist does nothing.
                let in_doubt = claims.into_iter().filter(|claim| failure.is_in_doubt && claim.replaces.is_none());
                let in_doubt = in_doubt.filter_map(|claim| {
                    Settlement::unfinished(claim.hold, Charge::default(), "ledger_unavailable").ok()
                });
                self.unwritten.extend(settlements.into_iter().chain(in_doubt));
            }
        }
        for done in waiting {
            let _ = done.send(());
        }
    }

    async fn retry(&mut self) {
        let mut groups = vec![mem::take(&mut self.unwritten)];
        while let Some(mut group) = groups.pop().filter(|group| !group.is_empty()) {
            match self.books.commit(&[], &group).await {
                Ok(_) => {}
                // One that cannot be written must not keep the others out.
                Err(failure) if failure.cause.is_duplicate() && group.len() > 1 => {
                    groups.extend([group.split_off(group.len() / 2), group])
                }
                Err(_) => self.unwritten.extend(group),
            }
        }
        self.retry_at = Instant::now() + RETRY_PAUSE;
    }
}
