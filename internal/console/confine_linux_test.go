package console_test

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

const confinedVariable = "QENGINE_TEST_CONFINED"

// confine runs the tests again in a network namespace that has only loopback,
// and exits as they do. No flag keeps Chromium from asking the system for a
// route to a public address, though it sends nothing there. Where namespaces
// are not allowed, confine returns and the browser's flags stand alone.
func confine() {
	const noLoopback = 77
	if os.Getenv(confinedVariable) != "" {
		if raiseLoopback() != nil {
			os.Exit(noLoopback)
		}
		return
	}
	runtime.LockOSThread() // the child is killed when the thread that started it ends
	defer runtime.UnlockOSThread()
	again := exec.Command("/proc/self/exe", os.Args[1:]...)
	again.Env, again.Stdout, again.Stderr = append(os.Environ(), confinedVariable+"=1"), os.Stdout, os.Stderr
	again.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGKILL}
	if os.Getuid() != 0 {
		again.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
		again.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}}
		again.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}}
	}
	err := again.Run()
	if again.ProcessState != nil && again.ProcessState.ExitCode() != noLoopback {
		os.Exit(again.ProcessState.ExitCode())
	}
	fmt.Fprintln(os.Stderr, "running without a network namespace:", err)
}

func raiseLoopback() error {
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	if err != nil {
		return err
	}
	defer unix.Close(socket)
	loopback, err := unix.NewIfreq("lo")
	if err != nil {
		return err
	}
	loopback.SetUint16(unix.IFF_UP)
	return unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, loopback)
}
