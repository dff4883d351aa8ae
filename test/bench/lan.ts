/** A LAN of network namespaces on one bridge, which has a namespace of its own. Nothing in it can reach the outside. */
import { execFileSync } from 'node:child_process'

const run = (command, input) => execFileSync('sh', ['-ec', command], { input, encoding: 'utf8' })

export class Lan {
  #prefix = `peercache-${process.pid}`
  hosts = []

  constructor(count) {
    const bridge = `${this.#prefix}-bridge`
    this.bridge = bridge
    run(`ip netns add ${bridge}; ip -n ${bridge} link add lan type bridge; ip -n ${bridge} link set lan up`)
    for (let number = 0; number < count; number++) {
      const [name, ip, port] = [`${this.#prefix}-${number}`, `10.77.0.${number + 1}`, `port${number}`]
      this.hosts.push({ name, ip, port, wrap: ['nsenter', `--net=/run/netns/${name}`] })
      run(`
        ip netns add ${name}
        ip link add eth0 netns ${name} type veth peer name ${port} netns ${bridge}
        ip -n ${bridge} link set ${port} master lan up
        ip -n ${name} address add ${ip}/24 dev eth0
        ip -n ${name} link set eth0 up
        ip -n ${name} link set lo up
        ip -n ${name} route replace 10.77.0.0/24 dev eth0 congctl cubic`)
    }
  }

  /** Both ways. Without a rate, the link is as fast as the CPU. */
  shape(hosts, rate) {
    const discipline = rate ? `tbf rate ${rate} burst 128kb latency 10ms` : 'pfifo limit 10000'
    for (const { name, port } of hosts) {
      run(
        `tc -n ${name} qdisc replace dev eth0 root ${discipline}; tc -n ${this.bridge} qdisc replace dev ${port} root ${discipline}`,
      )
    }
  }

  /** Starts counting at a host's interface. The function returned gives the bytes since. */
  meter({ name }) {
    const read = () => JSON.parse(run(`ip -n ${name} -json -stats link show eth0`))[0].stats64
    const start = read()
    return () => {
      const now = read()
      return { sent: now.tx.bytes - start.tx.bytes, received: now.rx.bytes - start.rx.bytes }
    }
  }

  close() {
    for (const name of [...this.hosts.map((host) => host.name), this.bridge]) run(`ip netns delete ${name} || true`)
  }
}
