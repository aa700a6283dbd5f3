#!/usr/bin/env bash
# Puts one fault at a time into a scratch copy of the source, and expects the simulator or a test to catch it.
#
#   node/sim/mutants.sh [NAME...]
#
# SEEDS is the range to try (0..3000), PROFILE is cargo's (dev), CARGO is the command to build with, and SCRATCH is the
# absolute path of the folder for the copy and its build (target/mutants).
set -euo pipefail

root=$(cd "$(dirname "$0")/../.." && pwd)
scratch=${SCRATCH:-$root/target/mutants}
wanted=" $* "
tried=0
missed=0

# Only files that differ are copied, so cargo rebuilds only what the last mutant touched.
restore() {
    git -C "$root" ls-files -z | while IFS= read -r -d '' file; do
        cmp -s "$root/$file" "$scratch/source/$file" 2>/dev/null && continue
        mkdir -p "$(dirname "$scratch/source/$file")"
        rm -f "$scratch/source/$file"
        cp -P "$root/$file" "$scratch/source/$file"
    done
}

# Replaces text that must appear exactly once, so a mutant that has gone stale fails loudly.
replace() {
    local file=$scratch/source/$1 text
    text=$(<"$file")
    if [[ $text != *"$2"* || ${text#*"$2"} == *"$2"* ]]; then
        echo "$1 must contain exactly one \`$2\`: bring the mutant up to date" >&2
        exit 2
    fi
    printf '%s\n' "${text%%"$2"*}$3${text#*"$2"}" >"$file"
}

# in_scratch COMMAND PACKAGE [ARGUMENT]...
in_scratch() {
    (cd "$scratch/source" && "${CARGO:-cargo}" "$1" --quiet --package "$2" --profile "${PROFILE:-dev}" \
        --target-dir "$scratch/target" "${@:3}")
}

is_wanted() {
    [[ $wanted == "  " || $wanted == *" $1 "* ]]
}

# mutate [FILE OLD NEW]...
mutate() {
    tried=$((tried + 1))
    restore
    while (($# > 0)); do
        replace "$1" "$2" "$3"
        shift 3
    done
}

build() {
    in_scratch "$@" 2>"$scratch/build.log" || {
        cat "$scratch/build.log" >&2
        exit 2
    }
}

# mutant NAME RULE WAIVED [FILE OLD NEW]...
# The waived rules would catch the fault at once. Going past them shows that it does real harm.
mutant() {
    local name=$1 rule=$2 waived=$3 verdict
    is_wanted "$name" || return 0
    mutate "${@:4}"
    build build fastset-sim
    verdict=$(in_scratch run fastset-sim -- "${SEEDS:-0..3000}" ${waived:+--waive "$waived"} 2>>"$scratch/build.log" || true)
    if [[ $verdict == "seed "*" breaks $rule "* ]]; then
        echo "caught  $name: ${verdict%%$'\n'*}"
    else
        echo "MISSED  $name, which should break $rule: $(grep -m 1 -E '^seed | passed' <<<"$verdict")"
        missed=$((missed + 1))
    fi
}

# tested_mutant NAME PACKAGE TEST [FILE OLD NEW]...
# For faults in what the simulator leaves out.
tested_mutant() {
    local name=$1 package=$2 test=$3 verdict
    is_wanted "$name" || return 0
    mutate "${@:4}"
    build test "$package" --test all --no-run
    verdict=$(in_scratch test "$package" --test all "$test" 2>>"$scratch/build.log" || true)
    if [[ $verdict == *"test result: FAILED"* ]]; then
        echo "caught  $name: $test fails"
    else
        echo "MISSED  $name, which should fail $test"
        missed=$((missed + 1))
    fi
}

# A validator answers first, and commits at its next turn.
mutant vote-before-sync one-vote durable,true-word,progress,promise,rising-nonce,equal-states \
    node/validator/src/voter/mod.rs 'self.replica.commit(0)?;' '' \
    node/validator/src/voter/mod.rs '        let mut works =' '        self.replica.commit(0)?; let mut works ='

# A node that meets certificates for two messages halts, which is what `healthy` sees.
mutant small-quorum healthy quorum,progress,outlook,one-certificate,checkpoint,pruning,true-answer \
    node/protocol/src/committee.rs 'self.size() - self.faults()' 'self.size() - self.faults() - 1'

# "Nobody has a quorum of votes, so unlock."
mutant naive-unlock one-certificate '' \
    node/protocol/src/recovery.rs 'deniers.len() > 2 * committee.faults()' \
    'deniers.len() > 2 * committee.faults() || id.is_some() && reports.iter().filter(|report| report.vote_in(round) == id).count() < committee.quorum()'

mutant vote-after-close one-vote '' \
    node/validator/src/replica/pending.rs '|&closed| closed >= round' '|&closed| closed > round'

mutant skip-on-one-voter no-needless-skip '' \
    node/validator/src/replica/skip.rs 'passed.count() > self.committee().faults()' 'passed.count() > 0'

mutant settle-with-f-holders holders '' \
    node/proxy/src/core/confirm.rs 'proof.holders.count() > faults' 'proof.holders.count() >= faults'

mutant forward-a-rival journal '' \
    node/proxy/src/core/admit.rs '.round() < proposal.round()' '.round() <= proposal.round()'

mutant batch-by-root stored-certificate '' \
    node/validator/src/ballot.rs '(self.signed, self.size())' '(self.signed, 0)'

mutant stale-rows serial equal-states,checkpoint \
    node/validator/src/replica/state.rs 'run.rows.iter().all(is_unchanged)' '(true || run.rows.iter().all(is_unchanged))'

mutant overwritten-balance supply '' \
    node/validator/src/replica/settle.rs 'row.account.balance.wrapping_add(used.after).wrapping_sub(used.before)' 'used.after'

mutant rival-during-job one-vote '' \
    node/validator/src/voter/vote.rs 'self.verdict_from_memory(message.proposal)?' \
    'self.verdict_from_memory(message.proposal)?.filter(|known| !matches!(known, Verdict::Refused(_)))'

mutant forged-piece serial supply,pruning \
    node/validator/src/checkpoint/snapshot/piece.rs 'root == Some(checkpoint.root)' 'root.is_some()'

# An install does not settle again the node's own entries beyond the snapshot.
mutant falling-nonce rising-nonce durable \
    node/validator/src/replica/install/mod.rs 'own_entries: positions.len()' 'own_entries: 0'

# Readers see the store in the middle of an install.
mutant unfrozen-readers rising-nonce supply \
    node/validator/src/replica/install/mod.rs '*self.reader.frozen.write() = Some(ledger.rows);' ''

# An old certificate whose id is pruned is taken for a second one.
mutant alarm-after-pruning healthy '' \
    node/validator/src/replica/presettle.rs 'Standing::Settled | Standing::Forgotten => {}' 'Standing::Settled => {}' \
    node/validator/src/replica/presettle.rs 'Standing::Unknown => {' 'Standing::Unknown | Standing::Forgotten => {'

# An install clears the promises of every account that it changes.
mutant install-drops-promises promise durable \
    node/validator/src/replica/install/mod.rs 'has_promises && theirs.account.nonce > own.account.nonce' 'has_promises'

mutant unsaved-votes promise durable \
    node/validator/src/checkpoint/pruner.rs '(State::Idle, Some(mark)) if usable_before_ms.is_none()' '(State::Idle, Some(mark)) if true'

mutant install-not-resumed serial durable,supply,rising-nonce,healthy \
    node/validator/src/replica/mod.rs 'replica.resume_install()?;' ''

# A gateway tells the sender of a pruned message to sign it again with the next nonce.
mutant pruned-as-wrong-nonce true-answer '' \
    node/proxy/src/core/admit.rs 'self.replica.refusal_of_pruned(&slot)?' 'self.replica.refusal_of_pruned(&slot)?.filter(|_| false)'

# A validator leaves out the payments of the messages between its pin and the cut.
mutant stale-snapshot checkpoint '' \
    node/validator/src/checkpoint/overlay.rs 'self.account_mut(used.account)?.account.balance = used.after;' 'self.account_mut(used.account)?;'

# A node waits for the snapshot of the latest checkpoint that it knows, even if nobody serves that.
tested_mutant unserved-snapshot fastset-sim that_nobody_serves \
    node/validator/src/checkpoint/mod.rs 'self.join.served.read_bulletin(peer, &bulletin);' ''

tested_mutant lost-position fastset-sim keeps_its_position \
    node/proxy/src/core/mod.rs '!self.awaits_recovered_entry()' 'true'

tested_mutant warmed-by-admit fastset-scenario step_7_never_does_more_work \
    node/setl/src/store/mod.rs 'slot.touch >= reading;' 'slot.touch >= reading.min(Touch::Admission);'

tested_mutant unread-seal fastset-validator a_file_that_is_out_of_date \
    node/validator/src/store/disk/recovery.rs 'end.require(sealed_commit)?;' ''

if ((tried == 0)); then
    echo "no mutant has that name" >&2
    exit 2
fi
((missed == 0))
