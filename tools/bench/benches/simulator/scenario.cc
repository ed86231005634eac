// Bulk flows over links in series, in ns-3, set up as wmax's lab would run them.
// Prints each flow's goodput after the warm-up, in bits per second.
//
// Node N stands before link N. Flows start and end at those nodes, as wmax has no access links,
// unless `--hosts` gives each flow two hosts of its own.

#include <ns3/applications-module.h>
#include <ns3/core-module.h>
#include <ns3/internet-module.h>
#include <ns3/network-module.h>
#include <ns3/point-to-point-module.h>
#include <ns3/traffic-control-module.h>

#include <algorithm>
#include <iostream>
#include <sstream>

using namespace ns3;

namespace {

constexpr uint32_t kFullPacket = 1500;
constexpr uint32_t kSegment = 1448;
// ns-3 sends a PPP header with each packet, and wmax's rates count IP packets.
constexpr double kFraming = (kFullPacket + 2.0) / kFullPacket;

struct Link {
    double bitsPerSecond, rtt, bufferBytes, jitter;
};

struct Flow {
    uint32_t from, to;
};

// Delays each data packet by up to `jitter` more, and keeps their order.
class JitteryChannel : public PointToPointChannel {
  public:
    explicit JitteryChannel(double jitter) : jitter_(jitter) {}

    bool TransmitStart(Ptr<const Packet> packet, Ptr<PointToPointNetDevice> source,
                       Time txTime) override {
        if (jitter_ > 0 && packet->GetSize() > kSegment) {
            Time sent = Simulator::Now() + txTime + Seconds(random_->GetValue(0, jitter_));
            last_ = std::max(last_, sent);
            txTime = last_ - Simulator::Now();
        }
        return PointToPointChannel::TransmitStart(packet, source, txTime);
    }

  private:
    double jitter_;
    Time last_;
    Ptr<UniformRandomVariable> random_ = CreateObject<UniformRandomVariable>();
};

// The CUBIC of ns-3 3.37 follows Linux's, but has no Reno-friendly region, which governs short
// round trips at these rates. This adds it, with the constant slope of RFC 8312 §4.2 as in Linux.
class CubicWithRenoRegion : public TcpCubic {
  public:
    static TypeId GetTypeId() {
        static TypeId id = TypeId("ns3::CubicWithRenoRegion")
                               .SetParent<TcpCubic>()
                               .AddConstructor<CubicWithRenoRegion>();
        return id;
    }

    Ptr<TcpCongestionOps> Fork() override { return CopyObject<CubicWithRenoRegion>(this); }

    uint32_t GetSsThresh(Ptr<const TcpSocketState> tcb, uint32_t bytesInFlight) override {
        wEst_ = 0;
        return TcpCubic::GetSsThresh(tcb, bytesInFlight);
    }

    void IncreaseWindow(Ptr<TcpSocketState> tcb, uint32_t segmentsAcked) override {
        constexpr double kBeta = 0.7;
        bool slowStart = tcb->m_cWnd < tcb->m_ssThresh;
        double cwnd = tcb->GetCwndInSegments();
        TcpCubic::IncreaseWindow(tcb, segmentsAcked);
        if (slowStart) {
            return;
        }
        wEst_ = wEst_ == 0 ? cwnd : wEst_;
        wEst_ += 3 * (1 - kBeta) / (1 + kBeta) * segmentsAcked / cwnd;
        tcb->m_cWnd = std::max(tcb->m_cWnd.Get(), uint32_t(wEst_) * tcb->m_segmentSize);
    }

  private:
    double wEst_ = 0;
};
NS_OBJECT_ENSURE_REGISTERED(CubicWithRenoRegion);

// Returns the address of the second node.
Ipv4Address Join(NodeContainer ends, const Link& link, bool fqCodel) {
    static Ipv4AddressHelper addresses("10.0.0.0", "255.255.255.252");
    QueueSize buffer(PACKETS, link.bufferBytes / kFullPacket);
    auto channel = CreateObject<JitteryChannel>(link.jitter);
    channel->SetAttribute("Delay", TimeValue(Seconds(link.rtt / 2)));
    NetDeviceContainer devices;
    for (uint32_t end = 0; end < 2; ++end) {
        auto device = CreateObject<PointToPointNetDevice>();
        auto queue = CreateObject<DropTailQueue<Packet>>();
        // Under a queue disc, the device's own queue is as short as ns-3 allows.
        queue->SetMaxSize(fqCodel ? QueueSize(PACKETS, 1) : buffer);
        device->SetQueue(queue);
        device->SetAddress(Mac48Address::Allocate());
        device->SetDataRate(DataRate(link.bitsPerSecond * kFraming));
        device->Attach(channel);
        ends.Get(end)->AddDevice(device);
        devices.Add(device);
        // Without flow control, ns-3 adds no queue disc of its own.
        if (fqCodel) {
            auto flowControl = CreateObject<NetDeviceQueueInterface>();
            flowControl->GetTxQueue(0)->ConnectQueueTraces(queue);
            device->AggregateObject(flowControl);
            TrafficControlHelper disc;
            disc.SetRootQueueDisc("ns3::FqCoDelQueueDisc", "MaxSize", QueueSizeValue(buffer));
            disc.Install(device);
        }
    }
    Ipv4Address address = addresses.Assign(devices).GetAddress(1);
    addresses.NewNetwork();
    return address;
}

// Where ns-3's defaults are not wmax's. Both have SACK, timestamps, PRR and an initial window of 10.
void ConfigureTcp(const std::string& algorithm, uint32_t bufferBytes) {
    Config::SetDefault("ns3::TcpL4Protocol::SocketType",
                       TypeIdValue(TypeId::LookupByName("ns3::" + algorithm)));
    Config::SetDefault("ns3::TcpSocket::SegmentSize", UintegerValue(kSegment));
    Config::SetDefault("ns3::TcpSocket::DelAckTimeout", TimeValue(MilliSeconds(40)));
    Config::SetDefault("ns3::TcpSocketBase::MinRto", TimeValue(MilliSeconds(200)));
    Config::SetDefault("ns3::TcpSocket::SndBufSize", UintegerValue(bufferBytes));
    Config::SetDefault("ns3::TcpSocket::RcvBufSize", UintegerValue(bufferBytes));
}

std::istringstream Words(std::string commaSeparated) {
    std::replace(commaSeparated.begin(), commaSeparated.end(), ',', ' ');
    return std::istringstream(commaSeparated);
}

}  // namespace

int main(int argc, char** argv) {
    double seconds = 60, warmup = 0, startJitter = 0;
    uint32_t seed = 1;
    bool fqCodel = false, hosts = false;
    std::string algorithm = "TcpLinuxReno", linkList, flowList;
    CommandLine line;
    line.AddValue("links", "for each: bit/s, round trip, bytes of buffer, jitter", linkList);
    line.AddValue("flows", "for each: its first and its last node", flowList);
    line.AddValue("fq_codel", "in place of drop-tail", fqCodel);
    line.AddValue("hosts", "give each flow two hosts, so that the nodes are routers", hosts);
    line.AddValue("algorithm", "ns-3's name for it", algorithm);
    line.AddValue("seconds", "how long to simulate", seconds);
    line.AddValue("warmup", "the seconds left out", warmup);
    line.AddValue("start_jitter", "the most seconds by which a flow starts late", startJitter);
    line.AddValue("seed", "of everything random", seed);
    line.Parse(argc, argv);
    RngSeedManager::SetRun(seed);

    std::vector<Link> links;
    std::vector<Flow> flows;
    double pathBytes = 0;
    std::istringstream linkText = Words(linkList), flowText = Words(flowList);
    for (Link l; linkText >> l.bitsPerSecond >> l.rtt >> l.bufferBytes >> l.jitter;) {
        links.push_back(l);
        pathBytes += l.bitsPerSecond / 8 * l.rtt + l.bufferBytes;
    }
    for (Flow flow; flowText >> flow.from >> flow.to;) {
        flows.push_back(flow);
    }
    // Enough never to limit a flow. ns-3 slows down with larger buffers.
    ConfigureTcp(algorithm, 4 * pathBytes);

    NodeContainer nodes(links.size() + 1);
    InternetStackHelper internet;
    internet.SetIpv6StackInstall(false);
    internet.Install(nodes);
    std::vector<Ipv4Address> addresses(1);
    for (uint32_t n = 0; n < links.size(); ++n) {
        addresses.push_back(Join(NodeContainer(nodes.Get(n), nodes.Get(n + 1)), links[n], fqCodel));
    }

    auto random = CreateObject<UniformRandomVariable>();
    std::vector<Ptr<PacketSink>> sinks;
    for (const Flow& flow : flows) {
        NodeContainer ends(nodes.Get(flow.from), nodes.Get(flow.to));
        InetSocketAddress address(addresses.at(flow.to), 5201 + sinks.size());
        if (hosts) {
            NodeContainer own(2);
            internet.Install(own);
            Link access{10 * links[flow.from].bitsPerSecond, 0, 1e9, 0};
            Join(NodeContainer(ends.Get(0), own.Get(0)), access, false);
            address.SetIpv4(Join(NodeContainer(ends.Get(1), own.Get(1)), access, false));
            ends = own;
        }
        PacketSinkHelper sink("ns3::TcpSocketFactory", address);
        sinks.push_back(DynamicCast<PacketSink>(sink.Install(ends.Get(1)).Get(0)));
        BulkSendHelper sender("ns3::TcpSocketFactory", address);
        sender.SetAttribute("SendSize", UintegerValue(kSegment * 44));
        sender.Install(ends.Get(0)).Start(Seconds(random->GetValue(0, startJitter)));
    }
    Ipv4GlobalRoutingHelper::PopulateRoutingTables();

    Simulator::Stop(Seconds(warmup));
    Simulator::Run();
    std::vector<uint64_t> early;
    for (const auto& sink : sinks) {
        early.push_back(sink->GetTotalRx());
    }
    Simulator::Stop(Seconds(seconds - warmup));
    Simulator::Run();
    for (uint32_t n = 0; n < sinks.size(); ++n) {
        std::cout << (sinks[n]->GetTotalRx() - early[n]) * 8 / (seconds - warmup) << "\n";
    }
    Simulator::Destroy();
}
