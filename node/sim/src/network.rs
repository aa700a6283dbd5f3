//! Calls to validators, over a network that loses, repeats, delays and so reorders them.

use std::collections::BTreeSet;

use fastset_proxy::Channel;
use fastset_validator::{Answer, Certified, LinkError, Reply, Request, Work};

use crate::{
    Rule, Sight,
    gateway::Input,
    reshape,
    tally::{at, brief},
    world::{Event, Node, World},
};

/// The longest that the network holds back a request or a reply. Its caller has long given up by then.
const LONGEST_DELAY_MS: u64 = 2500;

/// Who waits for a reply.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Caller {
    Peer(usize),
    /// A validator that asks about checkpoints.
    Checkpointer(usize),
    Gateway(usize, Channel),
    /// A gateway that asks every validator about an owner's lane.
    Survey {
        gateway: usize,
        owner: usize,
    },
    /// The adversary, who needs no reply as it sees all that leaves a node.
    Stranger,
}

impl Caller {
    /// The node whose crash ends the call.
    pub(crate) fn process(self) -> Option<Node> {
        match self {
            Self::Peer(index) | Self::Checkpointer(index) => Some(Node::Validator(index)),
            Self::Gateway(index, _) => Some(Node::Gateway(index)),
            Self::Survey { .. } | Self::Stranger => None,
        }
    }

    fn site(self) -> Option<Node> {
        if let Self::Survey { gateway, .. } = self { Some(Node::Gateway(gateway)) } else { self.process() }
    }

    fn name(self) -> String {
        self.site().map_or("stranger".into(), |node| node.to_string())
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Call {
    number: u64,
    caller: Caller,
    validator: usize,
}

#[derive(Debug)]
pub(crate) struct Partition {
    pub cut_off: BTreeSet<Node>,
    /// Whether those that are cut off still hear the others.
    pub is_one_way: bool,
}

impl World {
    /// Every call but a stranger's ends exactly once, with a reply or a time-out.
    pub(crate) fn call(&mut self, caller: Caller, validator: usize, request: Request) {
        let call = Call { number: self.next_number(), caller, validator };
        self.tally.note(|| format!("{} asks v{validator} [{}]: {}", caller.name(), call.number, asked(&request)));
        if caller.site().is_some() {
            self.open_calls.insert(call.number, caller);
            self.after(self.plan.timeout_ms, Event::Reply(call, None));
        }
        if caller.site().is_some() && !self.is_healed && self.dice.chance(self.plan.stranger_percent) {
            self.overtake(validator, &request);
        }
        let Some(request) = self.over_wire(request, |request| Request::decode(&request.encode())) else { return };
        if !self.is_healed && self.dice.chance(self.plan.repeat_percent) {
            self.tally.saw(Sight::Repeated);
            self.within(LONGEST_DELAY_MS, Event::Request(validator, call, request.clone()));
        }
        self.transmit(caller.site(), Some(Node::Validator(validator)), Event::Request(validator, call, request));
    }

    /// Puts a request straight into a validator's queue, so that the observer sees the reply.
    pub(crate) fn probe(&mut self, validator: usize, request: Request) {
        let call = Call { number: self.next_number(), caller: Caller::Stranger, validator };
        self.validators[validator].requests.push((call, request));
        self.rouse(Node::Validator(validator));
    }

    /// A stranger who sees certificates on their way gets there first, with the same votes in another shape.
    fn overtake(&mut self, validator: usize, request: &Request) {
        let reshaped = reshape::request(&request.encode(), &mut |count| self.dice.below(count));
        if let Some(request) = reshaped.and_then(|bytes| Request::decode(&bytes).ok()) {
            let call = Call { number: self.next_number(), caller: Caller::Stranger, validator };
            self.tally.note(|| format!("stranger asks v{validator} [{}], reshaped: {}", call.number, asked(&request)));
            self.tally.saw(Sight::Reshaped);
            self.deliver_request(validator, call, request);
        }
    }

    pub(crate) fn reply(&mut self, call: Call, reply: Reply) {
        let Call { number, caller, validator } = call;
        self.tally.note(|| format!("v{validator} tells {} [{number}]: {}", caller.name(), told(&reply)));
        if self.open_calls.contains_key(&number) {
            let reply = match self.plan.vices[validator] {
                None => self.over_wire(reply, |reply| Reply::decode(&reply.encode())),
                Some(_) => {
                    let bytes = reply.encode();
                    let reshaped = reshape::reply(&bytes, &mut |count| self.dice.below(count));
                    Reply::decode(&reshaped.filter(|_| self.dice.chance(50)).unwrap_or(bytes)).ok()
                }
            };
            self.transmit(Some(Node::Validator(validator)), caller.site(), Event::Reply(call, reply));
        }
    }

    /// Embedded validators are called with no encoding, so both ways are tried.
    fn over_wire<T>(&mut self, exchange: T, recode: impl FnOnce(&T) -> Result<T, LinkError>) -> Option<T> {
        if !self.dice.chance(self.plan.encode_percent) {
            return Some(exchange);
        }
        self.tally.saw(Sight::Encoded);
        recode(&exchange).map_err(|error| self.tally.breach(Rule::Healthy, error.to_string())).ok()
    }

    fn transmit(&mut self, from: Option<Node>, to: Option<Node>, event: Event) {
        let is_cut = self.partition.as_ref().zip(from.zip(to)).is_some_and(|(partition, (from, to))| {
            let (from, to) = (partition.cut_off.contains(&from), partition.cut_off.contains(&to));
            from != to && (from || !partition.is_one_way)
        });
        let is_away = from.zip(to).is_some_and(|(from, to)| self.is_absent(from) || self.is_absent(to));
        if is_cut || is_away || !self.is_calm() && self.dice.chance(self.plan.loss_percent) {
            self.tally.note(|| "  which is lost".into());
            return self.tally.saw(Sight::Lost);
        }
        let is_late = !self.is_calm() && self.dice.chance(self.plan.delay_percent);
        self.within(if is_late { LONGEST_DELAY_MS } else { self.plan.latency_ms }, event);
    }

    pub(crate) fn deliver_request(&mut self, validator: usize, call: Call, request: Request) {
        if self.is_up(Node::Validator(validator)) {
            self.validators[validator].requests.push((call, request));
            self.rouse(Node::Validator(validator));
        } else if self.dice.chance(50) {
            self.within(self.plan.latency_ms, Event::Reply(call, None));
        }
    }

    pub(crate) fn deliver_reply(&mut self, Call { number, validator, .. }: Call, reply: Option<Reply>) {
        let Some(caller) = self.open_calls.remove(&number) else { return };
        if reply.is_none() {
            self.tally.note(|| format!("{} gives up on v{validator} [{number}]", caller.name()));
        }
        // Most replies say that a log has nothing new. They wait for the next turn, which keeps runs short.
        let is_news = match &reply {
            Some(Reply::Log { slots, .. }) => !slots.is_empty(),
            Some(Reply::Bulletin(_)) => self.plan.makes_checkpoints(),
            _ => true,
        };
        match caller {
            Caller::Peer(index) => self.validators[index].replies.push((validator, reply)),
            Caller::Checkpointer(index) => self.validators[index].checkpoint_replies.push((validator, reply)),
            Caller::Gateway(index, channel) => {
                self.gateways[index].inputs.push(Input::Replied(validator, channel, reply))
            }
            Caller::Survey { owner, .. } => self.surveyed(owner, validator, reply),
            Caller::Stranger => {}
        }
        caller.process().filter(|_| is_news).into_iter().for_each(|node| self.rouse(node));
    }
}

fn certified(certificates: &[std::sync::Arc<Certified>]) -> String {
    list(certificates, |one| format!("{} {}/{}", at(one.signed.slot().place()), brief(&one.signed.id()), one.round))
}

fn list<T>(items: &[T], describe: impl Fn(&T) -> String) -> String {
    format!("[{}]", items.iter().map(describe).collect::<Vec<_>>().join(", "))
}

fn asked(request: &Request) -> String {
    match request {
        Request::Work(Work { certificates, offers, proposals }) => format!(
            "certificates {}, {} offers, proposals {}",
            certified(certificates),
            offers.len(),
            list(proposals, |one| format!(
                "{} {}/{}",
                at(one.signed.slot().place()),
                brief(&one.signed.id()),
                one.round()
            ))
        ),
        Request::Log { from, .. } => format!("log from {from}"),
        Request::Fetch(places) => format!("fetch {}", list(places, |place| at(*place))),
        Request::Close(close) => format!("close round {} of {}", close.round, at((close.account, close.nonce))),
        other => format!("{other:?}"),
    }
}

fn told(reply: &Reply) -> String {
    let answer = |answer: &Answer| match answer {
        Answer::Vote(_) => "vote".into(),
        Answer::Decided => "decided".into(),
        Answer::Refused(refusal) => format!("{:?}", refusal.code),
    };
    let vote = |cast: &fastset_protocol::ReportedVote| format!("{}/{}", brief(&cast.id), cast.round);
    match reply {
        Reply::Work(done) => format!("{:?}, {:?}, {}", done.certificates, done.offers, list(&done.proposals, answer)),
        Reply::Log { height, slots } => format!("height {height}, {}", list(slots, |slot| brief(&slot.id))),
        Reply::Certificates(certificates) => certified(certificates),
        Reply::Lane(lane) => {
            format!("nonce {}, closed {:?}, {}", lane.nonce, lane.closed, list(&lane.pending, |one| vote(&one.cast)))
        }
        Reply::Closed { report, kept, .. } => format!("report {}, {} kept", list(&report.votes, vote), kept.len()),
        Reply::Bulletin(bulletin) => format!(
            "latest {:?}, cut {:?}, statements {}",
            bulletin.latest.as_ref().map(|latest| latest.time),
            bulletin.cut,
            list(&bulletin.statements, |one| {
                let star = if one.is_certified { "*" } else { "" };
                format!("{} {}{star}", one.checkpoint.time, brief(&one.checkpoint.root))
            })
        ),
        Reply::Piece(piece) => format!("{} rows from {}", piece.rows.len(), piece.first),
        other => format!("{other:?}"),
    }
}
