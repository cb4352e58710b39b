package testbin

import (
	"time"

	"golang.org/x/sys/unix"
)

// Cap has the kernel end the daemon if it takes more memory, or more processor
// time in all, than this. Unlike a clock, neither depends on the machine's load.
func (d *Daemon) Cap(memoryBytes uint64, cpu time.Duration) {
	d.t.Helper()
	for resource, most := range map[int]uint64{unix.RLIMIT_DATA: memoryBytes, unix.RLIMIT_CPU: uint64(cpu.Seconds())} {
		if err := unix.Prlimit(d.cmd.Process.Pid, resource, &unix.Rlimit{Cur: most, Max: most}, nil); err != nil {
			d.t.Fatal(err)
		}
	}
}
