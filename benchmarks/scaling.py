"""Threads, many particles, and streamed statistics."""

from common import DUFFING_LOG, best_times, in_new_process, on_all_processors, report, study

from itokit import files, filtering, sde


@on_all_processors()
def run():
    duffing, log = study("duffing"), files.read_log(DUFFING_LOG).iloc[:40]

    def ensemble(threads):
        return lambda: sde.simulate(duffing.model, [1, 0], [0, 1], step=0.01, paths=400_000, threads=threads)

    def cloud(particles, threads):
        options = {"particles": particles, "step": 0.125, "seed": 1, "threads": threads}
        filter = filtering.ParticleFilter(duffing.model, duffing.sensors, duffing.prior, **options)
        return lambda: filter.run(log)

    one, two = best_times(ensemble(1), ensemble(2))
    report("400,000 paths: two threads against one", one / two, "x", 1.7)
    small, one, two = best_times(cloud(10**5, 1), cloud(10**6, 1), cloud(10**6, 2))
    report("a million particles: two threads against one", one / two, "x", 1.5)
    report("time for a million particles over that for 100,000", one / small, "x", most=12)
    job = "d = study('duffing'); start = time.perf_counter()\n"
    job += "sde.summarize(d.model, d.prior, [0, 1], paths=1e8, step=1/16)"
    seconds, peak = in_new_process(f"{job}; print(time.perf_counter() - start)")
    report(f"peak memory of statistics over 1e8 paths ({seconds:.0f} s)", peak, "MB", most=500)
