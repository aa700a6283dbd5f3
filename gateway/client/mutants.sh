#!/usr/bin/env bash
# Puts faults into the wallet, switches on one at a time, and expects the model test to catch each.
#
#   gateway/client/mutants.sh [NAME...]
#
# It edits the source in place for one build, and then puts it back.
set -euo pipefail
cd "$(dirname "$0")/src/wallet"

wanted=" $* "
missed=0
scratch=$(mktemp -d)
restore() {
    find "$scratch" -name '*.rs' -exec cp {} . \; -delete
}
trap 'restore; rm -r "$scratch"' EXIT

# edit FILE OLD NEW
# OLD must appear exactly once, so an edit that has gone stale fails loudly.
edit() {
    local source
    source=$(<"$1")
    if [[ $source != *"$2"* || ${source#*"$2"} == *"$2"* ]]; then
        echo "$1 must contain exactly one \`$2\`: bring the edit up to date" >&2
        exit 2
    fi
    [[ -e $scratch/$1 ]] || cp "$1" "$scratch"
    printf '%s\n' "${source/"$2"/"$3"}" >"$1"
}

edit mod.rs 'mod book;' 'mod book; fn on(name: &str) -> bool { std::env::var("MUTANT").is_ok_and(|on| on == name) }'
edit reports.rs 'kept.chain(fresh)' 'kept.filter(|_| !super::on("forgets-withdrawals")).chain(fresh)'
edit reports.rs 'if self.outbox.is_withdrawn(&id)' \
    'if self.outbox.is_withdrawn(&id) && !super::on("forgets-withdrawals") && !super::on("trusts-a-false-report")'
edit recovery.rs 'if let Some(id) = closed.only {' \
    'if super::on("announces-too-early") { self.earlier = Some(superseded(&earlier)); } if let Some(id) = closed.only {'
edit nonce.rs 'page(), client.lane(&account));' 'page(), tokio::time::timeout(
    std::time::Duration::from_millis(if super::on("time-out-means-free") { 500 } else { 60_000 }), client.lane(&account)));'
edit nonce.rs 'let lane = lane?;' 'let Ok(lane) = lane else { return Ok(()) };
    if lane.is_err() && super::on("error-means-free") { return Ok(()); } let lane = lane?;'
edit nonce.rs 'if answered < committee.quorum()' 'if !super::on("silence-means-free")
    && answered < committee.quorum() + usize::from(super::on("needs-every-validator"))'
edit lane.rs 'Some(receipt) if has_won(&receipt) =>' \
    'Some(_) if super::on("forgets-finished-keys") => Ok(None), Some(receipt) if has_won(&receipt) =>'
edit lane.rs 'self.register.reserve(key, &message)?;' \
    'if !super::on("writes-the-key-last") { self.register.reserve(key, &message)?; }'
edit lane.rs 'Ok(match order.key {' 'Ok(match order.key {
    _ if super::on("refusal-means-failed") && self.outbox.saved().is_some_and(|it| it.stage == Stage::Dropped) => None,'
edit outbox.rs '|| !is_unchanged()' '|| !(is_unchanged() || super::on("disk-error-means-unsaved"))'
edit session.rs 'status != Status::Skipped ||' 'status != Status::Skipped || super::on("believes-skipped") ||'
edit files.rs 'match file.try_lock() {' 'match if super::on("takes-no-turns") { Ok(()) } else { file.try_lock() } {'
edit evidence.rs 'Err(Error::Client(error)) if' \
    'Err(_) if super::on("pruned-means-unused") => Ok(None), Err(Error::Client(error)) if'
edit evidence.rs 'let checked = proof' 'let checked = if super::on("believes-any-checkpoint") {
    proof.of_key.account(&proof.checkpoint, account) } else { proof'
edit evidence.rs 'committee(), account);' 'committee(), account) };'
edit evidence.rs 'if last_nonce >= nonce' 'if last_nonce >= nonce || super::on("believes-a-stale-proof")'
edit evidence.rs '(last.nonce == nonce)' '(last.nonce == nonce || super::on("a-later-message-is-a-rival"))'
edit lane.rs 'match self.outcome_of_earlier(&message).await? {' 'let outcome = self.outcome_of_earlier(&message).await;
    if matches!(outcome, Err(Error::OutcomeUnknown { .. })) && super::on("unknown-frees-the-key") { return Ok(None); }
    match outcome? {'
edit lane.rs '.chain(self.unknown())' '.chain(self.unknown().filter(|_| !super::on("unknown-means-unsigned")))'
edit lane.rs '&& !order.is_like(earlier)' '&& (!order.is_like(earlier) || super::on("repeats-an-unknown"))'
edit lane.rs 'if is_replacement &&' 'if is_replacement && !super::on("replaces-an-unknown") &&'
edit lane.rs 'Some(Code::NotFound | Code::Pruned))' \
    'Some(Code::NotFound | Code::Pruned)) && !super::on("410-by-id-is-an-error")'
edit lane.rs 'if is_settled &&' 'if (is_settled || super::on("notes-any-order-as-settled")) &&'
edit delivery.rs 'if error.code() == Some(Code::Pruned)' \
    'if error.code() == Some(Code::Pruned) && !super::on("410-is-a-refusal")'
edit outbox.rs 'certified.or(checkpointed)' \
    'certified.or(checkpointed.filter(|_| self.is_dirty || !super::on("forgets-a-checkpoint")))'

built=$(cargo test --package fastset-client --lib --no-run --message-format json-render-diagnostics)
restore
cp "$(sed -n 's/.*"executable":"\([^"]*\)".*/\1/p' <<<"$built")" "$scratch/tests"

# mutant NAME VERDICT [TESTS]
# The tests go one at a time, until one fails.
mutant() {
    local test log
    [[ $wanted == "  " || $wanted == *" $1 "* ]] || return 0
    for test in ${3:-with_four_validators with_six_validators}; do
        log=$(MUTANT=$1 RUST_BACKTRACE=0 "$scratch/tests" "$test" 2>&1) || break
    done
    if ! grep -E -m 1 "$2" <<<"$log" | sed "s/^/caught  $1: /"; then
        printf 'MISSED  %s\n%s\n' "$1" "$log"
        missed=1
    fi
}

mutant forgets-withdrawals 'pays what it called (withdrawn|failed)'
mutant trusts-a-false-report 'pays what it called (withdrawn|failed)' not_revived
mutant announces-too-early 'pays what it called withdrawn'
mutant time-out-means-free 'signs a rival'
mutant error-means-free 'signs a rival'
mutant silence-means-free 'signs a rival' are_hidden
mutant needs-every-validator 'does not pay'
mutant forgets-finished-keys 'pays twice|outcome has changed'
mutant writes-the-key-last 'pays twice|pays what it called failed' at_any_step
mutant refusal-means-failed 'pays what it called failed'
mutant believes-skipped 'pays what it called failed'
mutant takes-no-turns 'signs a rival|pays what it called'
mutant disk-error-means-unsaved 'pays what it called failed|signs a rival' next_process
mutant pruned-means-unused 'does not pay|locks its lane|has no outcome' history_is_pruned
mutant believes-any-checkpoint 'was not made|pays what it called|outcome has changed|gives up' history_is_pruned
mutant believes-a-stale-proof 'gives up|signs a rival' history_is_pruned
mutant a-later-message-is-a-rival 'pays what it called|pays twice|outcome has changed' history_is_pruned
mutant unknown-frees-the-key 'pays twice' never_paid_again
mutant unknown-means-unsigned 'pays what it called failed' never_paid_again
mutant repeats-an-unknown 'pays twice' never_paid_again
mutant replaces-an-unknown 'replaces what may be paid' a_replacement_does_not
mutant 410-by-id-is-an-error 'does not pay' a_lapsed_message
mutant notes-any-order-as-settled 'was not made|outcome has changed' history_is_pruned
mutant 410-is-a-refusal 'takes a 410 for a refusal' is_no_refusal
mutant forgets-a-checkpoint 'signs a rival' never_signed_again
exit "$missed"
