package child

import (
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
)

// Ports come in blocks, from below the range in which systems number outgoing connections
// and port-0 listeners. So those cannot take one before a child starts or while it restarts.
const firstPort, blockSize, blocks = 12000, 50, 400

var ports struct {
	sync.Mutex
	next, end int
	// claims keep other processes from this one's blocks. Each is a UDP socket on a block's
	// first port, which the system frees when the process ends.
	claims []net.PacketConn
}

// FreePort returns a loopback port that nothing listens on, for a child to bind.
// No other call returns it, in this process or in another that is running.
func FreePort() (port int, err error) {
	ports.Lock()
	defer ports.Unlock()
	for range 200 {
		if ports.next == ports.end {
			var claim net.PacketConn
			first := firstPort + blockSize*rand.N(blocks)
			if claim, err = net.ListenPacket("udp", fmt.Sprint("127.0.0.1:", first)); err != nil {
				continue
			}
			ports.next, ports.end, ports.claims = first, first+blockSize, append(ports.claims, claim)
		}
		port = ports.next
		ports.next++
		var l net.Listener
		if l, err = net.Listen("tcp", fmt.Sprint("127.0.0.1:", port)); err == nil {
			return port, l.Close()
		}
	}
	return 0, fmt.Errorf("find a free port: %w", err)
}
