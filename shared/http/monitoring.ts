/** `/metrics` and `/healthz`, on both daemons. Every label's values are from a short fixed list. */
import { Counter, Gauge, Histogram, Registry } from 'prom-client'
import { allow, type Handler, send } from './exchange.ts'
import { HttpError } from './http-error.ts'

/** One number, or one for each value of a label. */
type Reading = number | { label: string; values: Record<string, number> }

const prefix = 'peercache_'

/** A daemon's metrics. Most are read at scrape time from counters that the daemon keeps anyway. */
export class Monitoring {
  readonly #registry = new Registry()

  /** `health` returns the one line that `/healthz` answers with. */
  constructor(private readonly health: () => string) {
    this.gauge('resident_memory_bytes', "The daemon's memory.", () => process.memoryUsage.rss())
    this.counter('cpu_seconds_total', "The daemon's CPU time.", () => {
      const { user, system } = process.cpuUsage()
      return (user + system) / 1e6
    })
  }

  gauge(name: string, help: string, read: () => Reading): void {
    this.#read(Gauge, name, help, read)
  }

  counter(name: string, help: string, read: () => Reading): void {
    this.#read(Counter, name, help, read)
  }

  /** Registers a counter with several labels, and returns the function that increments it for each event. */
  labelledCounter(name: string, help: string, labelNames: string[]): (...labels: string[]) => void {
    // The events are counted here, because the library's own counting takes a tenth of a short request's time.
    const counts = new Map<string, number>()
    const collect = (): void => {
      for (const [labels, count] of counts) counter.labels(...labels.split('\n')).inc(count)
      counts.clear()
    }
    const counter: Counter = new Counter({
      name: prefix + name,
      help,
      labelNames,
      registers: [this.#registry],
      collect,
    })
    return (...labels) => {
      const key = labels.join('\n')
      counts.set(key, (counts.get(key) ?? 0) + 1)
    }
  }

  histogram(name: string, help: string, label: string, values: string[]): (value: string, seconds: number) => void {
    const buckets = [0.005, 0.025, 0.1, 0.25, 1, 2.5, 10, 30, 120, 600]
    const histogram = new Histogram({
      name: prefix + name,
      help,
      labelNames: [label],
      buckets,
      registers: [this.#registry],
    })
    for (const value of values) histogram.zero({ [label]: value })
    return (value, seconds) => histogram.labels(value).observe(seconds)
  }

  readonly handle: Handler = async (exchange) => {
    const [{ path }, { response }] = [exchange.request, exchange]
    if (path !== '/metrics' && path !== '/healthz') throw new HttpError(404, 'no such route')
    allow(exchange, 'GET', 'HEAD')
    if (path === '/healthz') send(response, 200, `${this.health()}\n`)
    else send(response, 200, await this.#registry.metrics(), this.#registry.contentType)
  }

  #read(Kind: typeof Gauge | typeof Counter, name: string, help: string, read: () => Reading): void {
    const first = read()
    const collect = (): void => {
      const reading = read()
      metric.reset()
      if (typeof reading === 'number') metric.inc(reading)
      else for (const [value, count] of Object.entries(reading.values)) metric.inc({ [reading.label]: value }, count)
    }
    const metric: Pick<Counter, 'inc' | 'reset'> = new Kind({
      name: prefix + name,
      help,
      labelNames: typeof first === 'number' ? [] : [first.label],
      registers: [this.#registry],
      collect,
    })
  }
}
