"""Faults drawn at random under load. STREAMFILTER_SOAK_SECONDS and STREAMFILTER_SOAK_SEED choose the run."""

import os
import random
import signal
import time
from collections import Counter

import pytest

from tests.kafka.compaction import EAGER_COMPACTION
from tests.kafka.cuts import cut_back, segment_sizes
from tests.kafka.pipeline import Pipeline
from tests.kafka.processes import SESSION_SECONDS, START_SECONDS, wait_for
from tests.kafka.proxy import Moment, Proxy, Step
from tests.support.broker import LocalCluster
from tests.support.broker_fixtures import required

SECONDS = float(os.environ.get("STREAMFILTER_SOAK_SECONDS", "0"))  # at least one round of every fault
SEED = int(os.environ.get("STREAMFILTER_SOAK_SEED", "1"))

pytestmark = [pytest.mark.kafka, pytest.mark.slow, pytest.mark.timeout(SECONDS + 1200)]


class Faults:
    """Each method strikes once, and returns when it knows that the fault has fired."""

    def __init__(self, cluster, proxy, pipeline, chance):
        self.cluster, self.proxy, self.pipeline, self.chance = cluster, proxy, pipeline, chance
        self.workers = [pipeline.start(), pipeline.start()]

    def all(self):
        strikes = [self.kill, self.terminate, self.freeze, self.cut, self.cut, self.cut, self.join]
        strikes += [self.reject, self.restart_broker, self.publish_again]
        strikes += [self.lose_state, self.lose_answers, self.lose_some_of_each]
        strikes += [self.throttle, self.freeze_broker, self.hold_input_back, self.replace_models]
        return self.chance.sample(strikes, len(strikes))

    def _at_some_step(self, *action, **how):
        step, moment = self.chance.choice(list(Step)[1:]), self.chance.choice(list(Moment))
        self.proxy.trap(step, moment, *action, **how).wait()

    def _take_worker(self):
        worker = self.workers.pop(self.chance.randrange(len(self.workers))).ready()
        if len(self.workers) < 2:
            self.join()
        return worker

    def join(self):
        self.workers.append(self.pipeline.start())

    def kill(self):
        self._at_some_step(self._take_worker().kill)

    def terminate(self):
        self._take_worker().terminate()

    def freeze(self):
        zombie = self.chance.choice(self.workers).ready()
        self._at_some_step(lambda: zombie.signal(signal.SIGSTOP))
        time.sleep(self.chance.uniform(0.5, 3) * SESSION_SECONDS)
        zombie.signal(signal.SIGCONT)

    def cut(self):
        self._at_some_step(cut=True)

    def reject(self):
        def rejections():
            return sum(worker.log.count("takes only 80 bytes") for worker in self.workers)

        for worker in self.workers:
            worker.ready()  # one that is still starting would refuse to run
        topic, before = self.chance.choice([self.pipeline.app.state, self.pipeline.app.results]), rejections()
        self.pipeline.judge.configure(topic, {"max.message.bytes": "80"})
        wait_for(lambda: rejections() > before, "a batch to be rejected")
        self.pipeline.judge.configure(topic, {"max.message.bytes": "1000000"})

    def restart_broker(self):
        self.cluster.kill(1)
        self.cluster.start(1)

    def freeze_broker(self):
        os.kill(self.cluster.pid(1), signal.SIGSTOP)
        time.sleep(self.chance.uniform(0.5, 4) * SESSION_SECONDS)
        os.kill(self.cluster.pid(1), signal.SIGCONT)

    def throttle(self):
        def pauses():
            return sum(worker.metric("throttled_seconds_total") for worker in self.workers)

        for worker in self.workers:
            worker.ready()
        before = pauses()
        self.cluster.set_quotas("streamfilter", producer_byte_rate=48 << 10)  # about half of the load
        wait_for(lambda: pauses() > before, "a worker to be throttled")
        self.cluster.set_quotas("streamfilter", producer_byte_rate=None)

    def hold_input_back(self):
        def held():
            return any(worker.metric("uncommitted_input_records") > 1 for worker in self.workers)

        upstream = self.pipeline.judge.producer(transactional_id="upstream", transaction_timeout_ms=300_000)
        upstream.init_transactions()
        upstream.begin_transaction()
        upstream.produce(self.pipeline.app.input, key="sensor-0", value=b'{"y": 1e6}')
        upstream.flush()
        wait_for(held, "a worker to show what is held back")
        upstream.abort_transaction()

    def replace_models(self):
        for worker in self.workers:
            worker.ready()  # one that is still starting would create the topic
        self.pipeline.judge.delete(self.pipeline.app.models)
        self.publish_again()

    def publish_again(self):
        self.pipeline.publish()

    def lose_state(self):
        self._cut_logs(self.pipeline.app.state)

    def lose_answers(self):
        self._cut_logs(self.pipeline.app.results, self.pipeline.app.dead_letters)

    def lose_some_of_each(self):
        self._cut_logs(*self.chance.sample(self.pipeline.app.outputs, 3))

    def _cut_logs(self, *topics):
        """Each at a moment of its own, in or between transactions. A repair needs the states of that time."""
        judge, state = self.pipeline.judge, self.pipeline.app.state
        judge.configure(state, {"min.compaction.lag.ms": "3600000"})
        sizes = {}
        for topic in topics:
            self._commit_everywhere()
            sizes |= segment_sizes(self.cluster, topic)
        self._commit_everywhere()
        judge.close()  # or it would remember what is about to be lost
        cut_back(self.cluster, sizes)
        for _ in range(2):  # the first may be the end of a transaction from before
            self._commit_everywhere()
        judge.configure(state, {"min.compaction.lag.ms": "0"})

    def _commit_everywhere(self):
        judge, results = self.pipeline.judge, self.pipeline.app.results
        before = {partition: len(log) for partition, log in judge.read(results).items()}
        wait_for(
            lambda: all(len(judge.seen(results)[partition]) > count for partition, count in before.items()),
            "a commit in every partition",
        )


@pytest.fixture
def tally(capsys):
    """Counts what happened, and prints it whether the test passes or not."""
    counts = {"faults": Counter(), "repairs": Counter(), "records": Counter()}
    yield counts
    with capsys.disabled():
        print(f"\nseed {SEED}: {counts['faults'].total()} faults fired")
        for name, counter in counts.items():
            print(f"{name}: {dict(sorted(counter.items()))}")


def test_soak(app_name, tmp_path, tally):
    local = LocalCluster(listeners={"PROXIED": "PLAINTEXT"}, proxied=["PROXIED"])
    with (
        required(local) as cluster,
        Proxy(cluster.advertised_ports[1]["PROXIED"], cluster.ports[1]["PROXIED"]) as proxy,
        Pipeline(cluster.address("PROXIED"), app_name, tmp_path, direct=cluster.bootstrap) as pipeline,
    ):
        # Tombstones and markers outlive a restore, as they must; all else is compacted at once.
        compaction = EAGER_COMPACTION | {"segment.ms": "3000", "delete.retention.ms": "60000"}
        pipeline.publish().judge.configure(pipeline.app.state, compaction)
        faults, fired = Faults(cluster, proxy, pipeline, random.Random(SEED)), tally["faults"]
        with pipeline.load():
            wait_for(pipeline.answered, "the first result", START_SECONDS)
            end = time.monotonic() + SECONDS
            while not fired or time.monotonic() < end:
                for strike in faults.all():
                    strike()
                    fired[strike.__name__] += 1
                    # Half of the faults land on the recovery from the one before.
                    if faults.chance.random() < 0.5:
                        pipeline.drain(pipeline.sent)
        pipeline.check()
        assert all(worker.running for worker in faults.workers)
        logs = "".join(worker.log for worker in pipeline.workers)
        repairs = {kind: logs.count(kind) for kind in ("ahead of the state", "lost committed answers")}
        tally["repairs"].update(repairs | {"lost markers": logs.count("that the broker had lost")})
        tally["records"].update({"messages": pipeline.sent, "aborted results": pipeline.aborted()})
        assert all(repairs.values())
        assert "Traceback" not in logs
