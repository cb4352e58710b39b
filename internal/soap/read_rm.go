package soap

import (
	"errors"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

func (r *reader) rmHeader(block *node) error {
	if r.env.RM == "" {
		r.env.RM = rmOf(block.name.Space)
	}
	switch block.name.Local {
	case "Sequence":
		return r.sequence(block)
	case "SequenceAcknowledgement":
		return r.ack(block)
	case "AckRequested":
		id, err := sequenceID(block)
		r.env.AckRequested = append(r.env.AckRequested, id)
		return err
	case "SequenceFault":
		r.env.Fault = &Fault{Subcode: localName(block.find("FaultCode").value()), Sequence: faultSequence(block)}
	default: // UsesSequenceSSL and UsesSequenceSTR ask for a binding that is not offered.
		r.noteIfMandatory(block)
	}
	return nil
}

func sequenceID(parent *node) (string, error) {
	id, err := identifier(parent.find("Identifier"))
	if err == nil && id == "" {
		err = Senderf("", "%s has no Identifier.", parent.name.Local)
	}
	return id, err
}

func (r *reader) sequence(block *node) error {
	if r.env.Sequence != nil {
		return Senderf("", "The message has two Sequence headers.")
	}
	id, err := sequenceID(block)
	if err != nil {
		return err
	}
	text := block.find("MessageNumber").value()
	n, err := number(text)
	if errors.Is(err, strconv.ErrRange) || n > MaxNumber {
		return Senderf(MessageNumberRollover, "The message number %s is past the greatest, %d; create a new sequence.", clip(text), uint64(MaxNumber)).About(id)
	}
	if err != nil || n == 0 {
		return Senderf("", "The MessageNumber %q is not a number from 1 up.", clip(text))
	}
	r.env.RM = rmOf(block.name.Space)
	r.env.Sequence = &Sequence{ID: id, Number: n, Last: block.find("LastMessage") != nil}
	return nil
}

func number(text string) (uint64, error) {
	return strconv.ParseUint(strings.TrimPrefix(text, "+"), 10, 64)
}

func (r *reader) ack(block *node) error {
	id, err := sequenceID(block)
	if err != nil {
		return err
	}
	ack := Ack{ID: id, Buffer: NoBuffer}
	var ranges []Range
	for _, c := range block.children {
		switch c.name.Local {
		case "AcknowledgementRange":
			lower, err1 := number(c.attr(nil, "Lower"))
			upper, err2 := number(c.attr(nil, "Upper"))
			if err1 != nil || err2 != nil || lower > upper || upper > MaxNumber {
				return Senderf(InvalidAcknowledgement, "The AcknowledgementRange from %q to %q is not a range of message numbers.",
					clip(c.attr(nil, "Lower")), clip(c.attr(nil, "Upper"))).About(id)
			}
			if upper > 0 { // 0-0 is how WS-RM 1.0 says "none"
				ranges = append(ranges, Range{max(lower, 1), upper})
			}
		case "Nack":
			if n, err := number(c.text); err == nil {
				ack.Nacks = append(ack.Nacks, n)
			}
		case "Final":
			ack.Final = true
		case "BufferRemaining":
			if c.name.Space == nsNetRM || c.name.Space == nsNetRMEarly {
				ack.Buffer = bufferRemaining(c.text)
			}
		}
	}
	ack.Ranges = ack.Ranges.Union(ranges...)
	r.env.Acks = append(r.env.Acks, ack)
	return nil
}

// bufferRemaining takes a value that makes no sense as absent: the ranges beside it still count.
func bufferRemaining(text string) int {
	n, err := number(text)
	if err != nil && !errors.Is(err, strconv.ErrRange) {
		return NoBuffer
	}
	return int(min(n, math.MaxInt32))
}

func (r *reader) control(n *node) (err error) {
	r.env.RM = rmOf(n.name.Space)
	c := &r.env.Control
	switch kind := Kind(n.name.Local); kind {
	case Create:
		r.env.Kind = kind
		return r.create(n)
	case CreateResponse:
		r.env.Kind = kind
		c.Incomplete = n.find("IncompleteSequenceBehavior").value()
		if c.ID, err = sequenceID(n); err != nil {
			return err
		}
		if c.AcksTo, err = r.endpoint(n.find("Accept").find("AcksTo")); err != nil {
			return err
		}
		c.Expires, err = duration(n.find("Expires").value())
		return err
	case Close, CloseResponse, Terminate, TerminateResponse:
		r.env.Kind = kind
		if last := n.find("LastMsgNumber").value(); last != "" {
			if c.LastNumber, err = number(last); err != nil {
				return Senderf("", "The LastMsgNumber %q is not a number.", clip(last))
			}
		}
		// gSOAP answers a WS-RM 1.0 Terminate with an empty Identifier.
		c.ID, err = identifier(n.find("Identifier"))
	}
	return err
}

func (r *reader) create(n *node) (err error) {
	c := &r.env.Control
	if c.AcksTo, err = r.endpoint(n.find("AcksTo")); err != nil {
		return err
	}
	if c.AcksTo == nil {
		return Senderf(CreateSequenceRefused, "CreateSequence has no AcksTo.")
	}
	if offer := n.find("Offer"); offer != nil {
		c.Offer = &Offer{}
		c.Incomplete = offer.find("IncompleteSequenceBehavior").value()
		if c.Offer.ID, err = sequenceID(offer); err != nil {
			return err
		}
		if c.Offer.Endpoint, err = r.endpoint(offer.find("Endpoint")); err != nil {
			return err
		}
	}
	c.Expires, err = duration(n.find("Expires").value())
	return err
}

var durationPattern = regexp.MustCompile(`^P(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+\.?\d*|\.\d+)S)?)?$`)

// duration reads an xs:duration. Zero, and anything past a century, mean never.
func duration(text string) (time.Duration, error) {
	if text == "" {
		return 0, nil
	}
	parts := durationPattern.FindStringSubmatch(text)
	if parts == nil {
		return 0, Senderf("", "Expires is %q, which is not a duration such as PT10M.", clip(text))
	}
	const day, year = 24 * 3600, 365 * 24 * 3600
	seconds := 0.0
	for i, unit := range []float64{year, 30 * day, day, 3600, 60, 1} {
		count, _ := strconv.ParseFloat(parts[i+1], 64) // an absent part counts as 0
		seconds += count * unit
	}
	if seconds > 100*year {
		return 0, nil
	}
	return time.Duration(math.Ceil(seconds*1000-1e-3)) * time.Millisecond, nil
}
