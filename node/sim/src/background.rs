//! Heavy messages' jobs, and the chores of checkpoints. Each runs at a random later time, and its result takes a while
//! more to reach its core. So other messages overtake it both before and after it runs.

use fastset_validator::{Chore, ChoreDone, Finished, Job, StoreError};

use crate::{
    Sight,
    gateway::Input,
    world::{Event, Node, World},
};

/// Who is to get a job's result: one node, between two of its crashes.
#[derive(Clone, Copy)]
pub(crate) struct Employer {
    node: Node,
    crashes: u64,
}

impl World {
    pub(crate) fn start_jobs(&mut self, node: Node, jobs: Vec<Job>) {
        let employer = Employer { node, crashes: self.machine(node).crashes };
        for job in jobs {
            self.tally.saw(Sight::Job);
            self.within(self.plan.job_ms, Event::RunJob(employer, job));
        }
    }

    pub(crate) fn run_job(&mut self, employer: Employer, job: Job) -> Result<(), StoreError> {
        let is_wanted = self.machine(employer.node).crashes == employer.crashes;
        if let Some(ledger) = self.ledger(employer.node).filter(|_| is_wanted) {
            self.within(self.plan.job_ms, Event::FinishJob(employer, job.run(&ledger)?));
        }
        Ok(())
    }

    pub(crate) fn finish_job(&mut self, Employer { node, crashes }: Employer, finished: Finished) {
        if self.machine(node).crashes != crashes {
            return;
        }
        self.tally.note(|| format!("{node} has the result of {:?}", finished.id()));
        match node {
            Node::Validator(index) => self.validators[index].finished.push(finished),
            Node::Gateway(index) => self.gateways[index].inputs.push(Input::Finished(finished)),
        }
        self.rouse(node);
    }

    pub(crate) fn start_chores(&mut self, node: Node, chores: Vec<Chore>) {
        let employer = Employer { node, crashes: self.machine(node).crashes };
        chores.into_iter().for_each(|chore| self.within(self.chore_ms(), Event::RunChore(employer, chore)));
    }

    fn chore_ms(&self) -> u64 {
        self.plan.history.as_ref().map_or(1, |history| history.chore_ms)
    }

    /// A chore may commit, and so be the one to meet a loss of power.
    pub(crate) fn run_chore(&mut self, employer: Employer, chore: Chore) {
        if self.machine(employer.node).crashes != employer.crashes {
            return;
        }
        let done = chore.run();
        if self.machine(employer.node).disk.has_lost_power() {
            return self.crash(employer.node);
        }
        self.within(self.chore_ms(), Event::FinishChore(employer, done));
    }

    pub(crate) fn finish_chore(&mut self, Employer { node, crashes }: Employer, done: ChoreDone) {
        let Node::Validator(index) = node else { unreachable!("a gateway has no chores") };
        if self.machine(node).crashes == crashes {
            self.tally.note(|| format!("{node} has the result of a chore"));
            self.validators[index].chores_done.push(done);
            self.rouse(node);
        }
    }
}
