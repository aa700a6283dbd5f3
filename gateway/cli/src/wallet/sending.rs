//! What `pay`, `send`, `deploy` and `call` have in common: sending an order, and saying truly what became of it.

use std::process::ExitCode;

use anyhow::bail;
use fastset_client::{
    models::{Receipt, Simulation, Status},
    wallet::{Error, Lane, Order, OrderKey, Outcome},
};
use fastset_protocol::{Digest, Message};
use serde::Serialize;

use super::{
    Context, Options,
    context::{Sender, patiently},
    failure, show,
    unsettled::{FollowUp, Unsettled, is_unreadable},
};
use crate::output;

#[derive(clap::Args)]
pub struct Sending {
    #[command(flatten)]
    sender: Sender,
    /// Your own name for this order, such as an invoice's number. Run again with it, the command never pays twice
    #[arg(long = "order", value_name = "KEY")]
    order_key: Option<OrderKey>,
    /// Also sign as a verifier with this key of the wallet. May be repeated
    #[arg(long = "cosign", value_name = "KEY")]
    verifiers: Vec<String>,
    /// Withdraw the account's unfinished message, if that is still safe, and send this one instead
    #[arg(long)]
    replace: bool,
    /// Show what would happen, and sign nothing
    #[arg(long)]
    dry_run: bool,
}

/// Names for the accounts that a message creates, in order.
pub type Names = Vec<Option<String>>;

/// What a command has made of its arguments.
pub struct Draft {
    pub context: Context,
    pub claims: String,
    pub names: Names,
}

#[derive(Serialize)]
struct Sent<'a> {
    #[serde(flatten)]
    receipt: &'a Receipt,
    resumed: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    earlier: Option<&'a Receipt>,
    /// The id of an earlier message whose outcome is unknown.
    #[serde(skip_serializing_if = "Option::is_none")]
    earlier_unknown: Option<Digest>,
}

impl Sending {
    /// Sends a draft. It takes a failed one too, as an earlier run of the same command may have signed the order.
    pub async fn send(&self, options: &Options, draft: anyhow::Result<Draft>) -> anyhow::Result<ExitCode> {
        let Draft { mut context, claims, names } = draft.map_err(|error| self.failed_early(error, options, None))?;
        let opened = self.open(&context, &claims).await;
        let (mut lane, order) = opened.map_err(|error| self.failed_early(error, options, Some(&claims)))?;
        let before = lane.unfinished().map(Message::id);
        let sent = self.send_on(&mut lane, &order, &mut context, &names).await;
        sent.map_err(|error| self.failed(error, &lane, &order, before))
    }

    async fn open(&self, context: &Context, claims: &str) -> anyhow::Result<(Lane, Order)> {
        let mut order = Order::new(claims);
        order.key = self.order_key.clone();
        order.verifiers = self.verifiers.iter().map(|name| context.wallet.key(name)).collect::<Result<_, _>>()?;
        order.replace = self.replace;
        order.wait = self.sender.wait();
        Ok((self.sender.lane(context).await?, order))
    }

    async fn send_on(
        &self,
        lane: &mut Lane,
        order: &Order,
        context: &mut Context,
        names: &Names,
    ) -> anyhow::Result<ExitCode> {
        let signed = lane.signed_for(order)?;
        if signed.is_none() {
            check_names(context, names)?;
        }
        if let Some(id) = signed.filter(|_| self.dry_run && order.key.is_some()) {
            note!("This order has the message {id} already, so without --dry-run no second one would be sent.");
        }
        if self.dry_run || (signed.is_none() && names.iter().any(Option::is_some)) {
            let simulation = lane.simulate(order).await?;
            if names.len() > simulation.created.len() {
                bail!("{} names are given, and the message creates {}", names.len(), simulation.created.len());
            }
            if self.dry_run {
                return Ok(show_simulation(context, &simulation));
            }
        }
        let then = match order.key {
            Some(_) => "run the same command again".to_owned(),
            None => format!("run `fastset resume{}`", self.sender.flags()),
        };
        let outcome = patiently(lane.send(order), &format!("the network. If you interrupt, {then}")).await;
        show::earlier(lane);
        if let Some(id) = earlier_unknown(lane, &outcome) {
            note!(
                "It is unknown whether the earlier message {id} settled, as its history is pruned. Do not pay it \
                 again until you know: `fastset receipt {id} --gateway URL` asks a gateway that keeps more."
            );
        }
        let Outcome { receipt, resumed, .. } = outcome?;
        if resumed && order.key.is_some() {
            note!("This order was sent before, so no second message was.");
        } else if resumed {
            note!("An unfinished message had these same claims, so it was taken up and no second one was sent.");
        }
        output::keep_status();
        name_created(context, &receipt, names);
        if context.json {
            let earlier_unknown = lane.unknown().map(Message::id);
            show::json(&Sent { receipt: &receipt, resumed, earlier: lane.earlier(), earlier_unknown });
        } else {
            show::receipt(&context.book, &receipt, &self.sender.flags());
        }
        Ok(show::exit_status(&receipt))
    }

    /// Marks a failure if the order has a signed message, or this run has signed any. `before` was unfinished at first.
    fn failed(&self, error: anyhow::Error, lane: &Lane, order: &Order, before: Option<Digest>) -> anyhow::Error {
        let signed_now = lane.unfinished().map(Message::id).filter(|id| Some(*id) != before);
        match (lane.signed_for(order), signed_now) {
            (Err(Error::OrderKeyTaken { .. }), _) | (Ok(None), None) => error,
            (Ok(Some(id)), _) => Unsettled::wrap(error, Some(id), self.follow_up()),
            (Ok(None), Some(nothing)) => {
                note!("This order is not sent yet: it waits for an empty message to use up the withdrawn one's nonce.");
                Unsettled::wrap(error, Some(nothing), FollowUp::TryAgain)
            }
            (Err(_), id) => Unsettled::wrap(error, id, self.follow_up()),
        }
    }

    /// Marks a failure before the lane was opened, if the wallet's files show a message that may be this order's.
    fn failed_early(&self, error: anyhow::Error, options: &Options, claims: Option<&str>) -> anyhow::Error {
        // The process that holds the lane may be about to sign this very order.
        if self.order_key.is_some() && matches!(error.downcast_ref(), Some(Error::Busy { .. })) {
            return Unsettled::wrap(error, None, self.follow_up());
        }
        let id = match &self.order_key {
            Some(key) => match options.wallet().and_then(|wallet| Ok(wallet.ordered(&options.gateway(), key)?)) {
                Err(unknown) if is_unreadable(&unknown) => return Unsettled::wrap(error, None, self.follow_up()),
                found => found.ok().flatten(),
            },
            None => {
                // Without the gateway there are no claims to compare, while bad arguments never made a message.
                let may_be_this = |message: &Message| match claims {
                    Some(claims) => message.claims == claims,
                    None => failure::is_the_gateways(&error),
                };
                self.sender.unfinished(options).filter(may_be_this).map(|message| message.id())
            }
        };
        if id.is_some() { Unsettled::wrap(error, id, self.follow_up()) } else { error }
    }

    fn follow_up(&self) -> FollowUp {
        let flags = self.sender.flags();
        if self.order_key.is_some() { FollowUp::Repeat { flags } } else { FollowUp::Resume { flags } }
    }
}

/// The message that sending has moved past with its outcome unknown, unless the error speaks of that itself.
fn earlier_unknown(lane: &Lane, outcome: &Result<Outcome, Error>) -> Option<Digest> {
    let is_told = matches!(outcome, Err(Error::OutcomeUnknown { .. } | Error::MaybeTooLate(_)));
    lane.unknown().filter(|_| !is_told).map(Message::id)
}

fn check_names(context: &Context, names: &Names) -> anyhow::Result<()> {
    for (index, name) in names.iter().enumerate() {
        let Some(text) = name else { continue };
        context.wallet.check_free(text, Some(&context.session.network().id()))?;
        if names[..index].contains(name) {
            bail!("the name {text} is given twice");
        }
    }
    Ok(())
}

/// The message has been sent, so a name that cannot be saved is no reason to fail.
fn name_created(context: &mut Context, receipt: &Receipt, names: &Names) {
    let network = context.session.network().id();
    for (index, name) in names.iter().enumerate().filter_map(|(index, name)| Some((index, name.as_ref()?))) {
        let created = receipt.created.as_ref().filter(|_| receipt.status == Status::Settled);
        let Some(&address) = created.and_then(|created| created.get(index)) else {
            let reason = match receipt.status {
                Status::Settled | Status::Certified => "the gateway does not say what the message created",
                _ => "its account does not exist yet",
            };
            note!("The name {name} is not saved, as {reason}. Use `fastset name add` later.");
            continue;
        };
        let book = context.wallet.add_name(name, address, Some(&network));
        match book.and_then(|()| context.wallet.book(Some(&network))) {
            Ok(book) => context.book = book,
            Err(error) => note!("The name {name} is not saved: {}", failure::brief(&error)),
        }
    }
}

fn show_simulation(context: &Context, simulation: &Simulation) -> ExitCode {
    if context.json {
        show::json(simulation);
    } else {
        show::message(&context.book, &simulation.message);
        say!("Nothing was signed. If it were sent now:");
        show::effects(&context.book, &simulation.effects);
        show::missing(&context.book, &simulation.missing);
    }
    ExitCode::SUCCESS
}
