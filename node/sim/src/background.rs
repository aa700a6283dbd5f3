//! Heavy messages' jobs. Each runs at a random later time, on the state of that moment, and its result takes a while
//! more to reach its core. So other messages overtake it both before and after it runs.

use fastset_validator::{Finished, Job, StoreError};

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
}
