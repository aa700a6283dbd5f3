//! The faucet: ordinary transfers from one account, whose key several gateways may hold.
//!
//! Gateways that each sent their own message for one nonce could split the votes, and lock the lane for good. So a
//! message is first shown to the first 2f + 1 validators one at a time, in the committee's order, and goes to all
//! only once f + 1 of them have voted for it. Only one message can get that far, and at most f validators have voted
//! for others, which leaves it a quorum. A gateway that meets another's message on the way carries that one on.

use std::{
    fmt::Write,
    hash::{BuildHasher, RandomState},
    sync::Arc,
    time::Duration,
};

use fastset_models::{Code, FaucetRequest};
use fastset_net::{Client, RateLimiter};
use fastset_protocol::{Address, Digest, Message, Submission};
use fastset_validator::{Answer, Reply, Request, Work};
use tokio::{
    sync::{mpsc, oneshot},
    time::{sleep, timeout},
};

use crate::{
    FaucetSettings, Gateway,
    guard::MAX_CLIENTS,
    history::{self, Holder},
    now_ms,
    reply::{Failure, Result},
};

const MAX_WAITING_ORDERS: usize = 4096;
/// Orders that arrive while one message settles share the next, up to this many.
const ORDERS_PER_MESSAGE: usize = 100;
/// How long an order may wait for its message to be sent.
const ORDER_TIMEOUT: Duration = Duration::from_secs(30);
/// A validator that takes longer is passed over.
const VOTE_TIMEOUT: Duration = Duration::from_secs(3);
/// How long one that was unreachable gets to show that it is back.
const PROBE_TIMEOUT: Duration = Duration::from_millis(500);
/// How long to wait for the lane to move before trying again.
const PAUSE: Duration = Duration::from_millis(200);

/// Takes orders.
pub(crate) struct Faucet {
    pub address: Address,
    pub max_amount: u128,
    limiters: Option<(RateLimiter, RateLimiter<Address>)>,
    orders: mpsc::Sender<Order>,
}

/// Pays them, one message at a time.
pub(crate) struct Teller {
    settings: FaucetSettings,
    orders: mpsc::Receiver<Order>,
    /// Keeps apart two gateways' messages for equal orders in one millisecond, which would otherwise pay only once.
    tag: u64,
}

struct Order {
    request: FaucetRequest,
    sent: oneshot::Sender<Result<Digest>>,
}

impl Faucet {
    pub fn new(settings: FaucetSettings, development: bool) -> (Self, Teller) {
        let (orders, waiting) = mpsc::channel(MAX_WAITING_ORDERS);
        let limiters = (!development)
            .then(|| (RateLimiter::new(settings.rate, MAX_CLIENTS), RateLimiter::new(settings.rate, MAX_CLIENTS)));
        let faucet = Self { address: settings.key.address(), max_amount: settings.max_amount, limiters, orders };
        (faucet, Teller { settings, orders: waiting, tag: RandomState::new().hash_one(0) })
    }

    /// The id of the message that pays the request, once it is in flight.
    pub async fn order(&self, client: &Client, request: FaucetRequest) -> Result<Digest> {
        if request.amount > self.max_amount {
            return Err(Failure::malformed(format!("the faucet gives at most {} a request", self.max_amount)));
        }
        if let Some((clients, addresses)) = self.limiters.as_ref().filter(|_| !client.is_privileged()) {
            let allowed = clients.check(client, 1).and_then(|()| addresses.check(&request.address, 1));
            allowed.map_err(|wait| Failure::rate_limited("the faucet has paid this client or address lately", wait))?;
        }
        let (sent, answer) = oneshot::channel();
        self.orders.try_send(Order { request, sent }).map_err(|_| Failure::overloaded("the faucet is busy"))?;
        let answer = timeout(ORDER_TIMEOUT, answer).await.ok().and_then(Result::ok);
        answer.ok_or_else(|| Failure::overloaded("too few validators answer the faucet, which may yet pay"))?
    }
}

impl Teller {
    pub async fn run(mut self, gateway: Arc<Gateway>) {
        let mut orders = Vec::new();
        while self.orders.recv_many(&mut orders, ORDERS_PER_MESSAGE).await > 0 {
            if let Some(sent) = self.pay(&gateway, &mut orders).await.transpose() {
                orders.drain(..).for_each(|order| drop(order.sent.send(sent.clone())));
            }
            orders.clear();
        }
    }

    /// Tries nonce after nonce, until a message for these orders is in flight or nobody waits for it any more.
    async fn pay(&self, gateway: &Arc<Gateway>, orders: &mut Vec<Order>) -> Result<Option<Digest>> {
        let (account, proxy) = (self.settings.key.address(), &gateway.proxy);
        let (mut height, next_nonce) = (proxy.height(), || proxy.ledger().account(&account).map(|lane| lane.nonce));
        loop {
            orders.retain(|order| !order.sent.is_closed());
            let nonce = next_nonce()?;
            let own = self.message(proxy.network().id(), nonce, orders);
            let id = own.message.id();
            let mut is_shown = false;
            // The message must stay the same for as long as its nonce is open, as a validator may have voted for it.
            while next_nonce()? == nonce {
                if orders.iter().all(|order| order.sent.is_closed()) {
                    return Ok(None);
                }
                if try_nonce(gateway, &own, &mut is_shown).await? {
                    return Ok(Some(id));
                }
                let moved = height.wait_for(|_| next_nonce().ok() != Some(nonce));
                drop(timeout(PAUSE, moved).await);
            }
            match history::holder(&proxy.ledger(), (account, nonce))? {
                Holder::Known(holder) if holder == id => return Ok(Some(id)),
                Holder::Unknown if is_shown => {
                    let detail = "the faucet cannot tell whether it has paid: look at the balance before you ask again";
                    return Err(Failure::new(Code::Pruned, detail));
                }
                _ => {}
            }
        }
    }

    fn message(&self, network: Digest, nonce: u64, orders: &[Order]) -> Submission {
        let mut claims = format!("// faucet {:016x}", self.tag);
        for FaucetRequest { address, amount } in orders.iter().map(|order| &order.request) {
            write!(claims, "\ntransfer({address}, {amount});").expect("a string takes any text");
        }
        let key = &self.settings.key;
        Message { network, account: key.address(), nonce, time: now_ms(), claims }.sign(key)
    }
}

/// Sends whichever message wins the nonce, and tells whether that was `own`. It sets `is_shown` once a validator may
/// have seen `own`.
async fn try_nonce(gateway: &Arc<Gateway>, own: &Submission, is_shown: &mut bool) -> Result<bool> {
    let passing = |failure: Failure| match failure.code() {
        Code::Conflict | Code::WrongNonce | Code::Pruned | Code::Overloaded => Ok(false),
        _ => Err(failure),
    };
    if let Err(refusal) = gateway.proxy.check(own.clone()).await {
        return passing(refusal.into());
    }
    *is_shown = true;
    let Some(winner) = canvass(gateway, own).await? else {
        // The likeliest cause is that another gateway has just used the nonce.
        gateway.proxy.catch_up(PAUSE).await;
        return Ok(false);
    };
    let won = winner.message == own.message;
    gateway.send_now(winner).await.map_or_else(passing, |()| Ok(won))
}

/// The message that has the votes of f + 1 of the first 2f + 1 validators, if one can be brought that far.
async fn canvass(gateway: &Gateway, own: &Submission) -> Result<Option<Submission>> {
    let (proxy, Message { account, nonce, .. }) = (&gateway.proxy, &own.message);
    let (faults, health) = (proxy.network().committee().faults(), proxy.validators());
    let certificates = gateway.certificate_before((*account, *nonce))?;
    let mut voted_for: Vec<Submission> = Vec::new();
    for (validator, health) in health.iter().enumerate().take(2 * faults + 1) {
        let (votes, leader) = leader(&voted_for).unwrap_or((0, own));
        let unasked = 2 * faults + 1 - validator;
        // A vote for a message that cannot win would only be one more against the message that can.
        if votes > faults || votes + unasked <= faults {
            break;
        }
        // One that has just come back is not yet known to be reachable, and needs time to catch up before it votes.
        if !health.reachable
            && !matches!(timeout(PROBE_TIMEOUT, proxy.ask(validator, Request::Status)).await, Ok(Ok(_)))
        {
            continue;
        }
        let proposals = vec![Arc::new(leader.clone().into())];
        let work = Work { certificates: certificates.clone(), proposals, ..Work::default() };
        let vote = timeout(VOTE_TIMEOUT, vote_of(gateway, validator, work, leader)).await;
        voted_for.extend(vote.ok().flatten());
    }
    Ok(leader(&voted_for).filter(|(votes, _)| *votes > faults).map(|(_, winner)| winner.clone()))
}

/// The message that appears most often, and how often.
fn leader(voted_for: &[Submission]) -> Option<(usize, &Submission)> {
    let votes = |one: &Submission| voted_for.iter().filter(|other| other.message == one.message).count();
    voted_for.iter().map(|one| (votes(one), one)).max_by_key(|(votes, _)| *votes)
}

/// Offers a message, and learns which one the validator has voted for at its nonce.
///
/// One that is catching up is waited for. Were it passed over, it might next vote for another gateway's message, and
/// the winner would then need every other validator.
async fn vote_of(gateway: &Gateway, validator: usize, work: Work, offered: &Submission) -> Option<Submission> {
    let Message { network, account, nonce, .. } = offered.message;
    let ask = async |request| gateway.proxy.ask(validator, request).await.ok();
    loop {
        let Reply::Work(done) = ask(Request::Work(work.clone())).await? else { return None };
        match done.proposals.first()? {
            Answer::Vote(_) => return Some(offered.clone()),
            Answer::Refused(refusal) if refusal.depends_on_state(nonce) => sleep(PAUSE / 4).await,
            _ => break,
        }
    }
    let Reply::Lane(lane) = ask(Request::Lane(account)).await? else { return None };
    let signed = &lane.pending.first()?.signed;
    let held = Submission { message: signed.message().clone(), signature: signed.signature(), ..offered.clone() };
    let in_place = (held.message.network, held.message.account, held.message.nonce) == (network, account, nonce);
    (in_place && held.is_signed_by(&account)).then_some(held)
}
