package core

import "github.com/queuegraph/qengine/queue"

// A position is a lane and a sequence number in it, from 1. The lanes run from
// the highest priority to the lowest, so the order of positions is the order of
// lending. The last lane is the history.
type position uint64

const (
	laneShift   = 60
	historyLane = queue.MaxPriority + 1
	laneCount   = historyLane + 1

	pageShift = 8
	pageSlots = 1 << pageShift
)

func laneStart(lane int) position { return position(lane)<<laneShift + 1 }
func laneOf(priority int) int     { return queue.MaxPriority - priority }

func (p position) lane() int      { return int(p >> laneShift) }
func (p position) page() uint64   { return uint64(p >> pageShift) }
func (p position) index() int     { return int(p & (pageSlots - 1)) }
func (p position) number() uint64 { return uint64(p & (1<<laneShift - 1)) }

func pageStart(page uint64) position { return position(page << pageShift) }

// public returns the form that users see, which is small at priority 0 and in history.
func (p position) public() queue.Position {
	if p.lane() == historyLane {
		return queue.Position(p.number())
	}
	return queue.Position(uint64(queue.MaxPriority-p.lane())<<laneShift | p.number())
}

func fromPublic(p queue.Position, history bool) position {
	lane := historyLane
	if !history {
		lane = laneOf(min(int(p>>laneShift), queue.MaxPriority))
	}
	return position(lane)<<laneShift | position(position(p).number())
}
